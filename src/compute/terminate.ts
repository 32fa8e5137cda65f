import type { Companions } from '../companions/companions.ts';
import type { Lsn } from '../spec/lsn.ts';
import { messageOf } from '../system/errors.ts';
import type { Scheduler } from '../system/scheduler.ts';
import { settlesWithin, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import type { Server } from './server.ts';
import type { Instance } from './instance.ts';

const FINAL_LSN_TIMEOUT_MS = 60_000;
const CLEAN_UP_TIMEOUT_MS = 30_000;

export interface ComputeParts {
  instance: Instance;
  companions: Companions;
  scheduler: Scheduler;
  /** A function, because a cancelled start may create its server after the teardown has begun. */
  server(): Server | undefined;
  /** Resolves when the operation in progress has given up. */
  operationsEnded: Promise<unknown>;
}

/** Stops everything that the compute started, whatever fails on the way. Gives the final LSN if it is asked for. */
export async function tearDown(
  parts: ComputeParts,
  { wantsLsn, isTermination }: { wantsLsn: boolean; isTermination: boolean },
): Promise<Lsn | undefined> {
  const { instance, companions, scheduler, operationsEnded } = parts;
  scheduler.stop();
  await attempt('stop Postgres', async () => {
    await Promise.all([parts.server()?.stop(), settlesWithin(CLEAN_UP_TIMEOUT_MS, operationsEnded)]);
  });
  const server = parts.server();
  const lsn = wantsLsn && server ? await attempt('learn the final LSN', () => finalLsn(server)) : undefined;
  await attempt('clean up', () =>
    withDeadline('the clean-up', CLEAN_UP_TIMEOUT_MS, undefined, async () => {
      await Promise.all([server?.mode.close(), companions.stop(isTermination ? 'terminated' : 'failed')]);
      instance.removeSocketDirectory();
    }),
  );
  return lsn;
}

function finalLsn({ mode, spec }: Server): Promise<Lsn | undefined> {
  return withDeadline('the storage', FINAL_LSN_TIMEOUT_MS, undefined, (limit) => mode.finalLsn(spec, limit));
}

async function attempt<T>(what: string, work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    log.error(`could not ${what}: ${messageOf(error)}`);
    return undefined;
  }
}
