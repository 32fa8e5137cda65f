import type { Companions } from '../companions/companions.ts';
import type { Lsn } from '../spec/lsn.ts';
import { messageOf } from '../system/errors.ts';
import type { Scheduler } from '../system/scheduler.ts';
import { settlesWithin, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import type { Server } from './server.ts';
import type { Site } from './site.ts';

const FINAL_LSN_TIMEOUT_MS = 60_000;
const CLEAN_UP_TIMEOUT_MS = 30_000;

export interface Remains {
  site: Site;
  companions: Companions;
  scheduler: Scheduler;
  /** Asked late: a start that was cancelled may only just have made one. */
  server(): Server | undefined;
  /** Resolves when the operation in progress has given up. */
  operationsEnded: Promise<unknown>;
}

/** Stops everything that the compute started, whatever fails on the way. Gives the final LSN if it is asked for. */
export async function tearDown(
  remains: Remains,
  { wantsLsn, isTermination }: { wantsLsn: boolean; isTermination: boolean },
): Promise<Lsn | undefined> {
  const { site, companions, scheduler, operationsEnded } = remains;
  scheduler.stop();
  await attempt('stop Postgres', async () => {
    await Promise.all([remains.server()?.stop(), settlesWithin(CLEAN_UP_TIMEOUT_MS, operationsEnded)]);
  });
  const server = remains.server();
  const lsn = wantsLsn && server ? await attempt('learn the final LSN', () => finalLsn(server)) : undefined;
  await attempt('clean up', () =>
    withDeadline('the clean-up', CLEAN_UP_TIMEOUT_MS, undefined, async () => {
      await Promise.all([server?.storage.close?.(), companions.stop(isTermination ? 'terminated' : 'failed')]);
      site.moveOut();
    }),
  );
  return lsn;
}

function finalLsn({ storage, spec }: Server): Promise<Lsn | undefined> {
  return withDeadline('the storage', FINAL_LSN_TIMEOUT_MS, undefined, async (limit) =>
    storage.afterStop?.(spec, limit),
  );
}

async function attempt<T>(what: string, work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    log.error(`could not ${what}: ${messageOf(error)}`);
    return undefined;
  }
}
