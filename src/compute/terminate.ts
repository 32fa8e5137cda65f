import type { Companions } from '../companions/companions.ts';
import type { Lsn } from '../spec/lsn.ts';
import { messageOf } from '../system/errors.ts';
import type { Scheduler } from '../system/scheduler.ts';
import { onAbort, settlesWithin, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import type { Instance } from './instance.ts';
import type { Server } from './server.ts';

const FINAL_LSN_TIMEOUT_MS = 60_000;
/** Enough for safekeepers that are up, and well within the 10 s that Neon's launcher waits after its SIGTERM. */
const FINAL_LSN_AFTER_SIGNAL_MS = 3000;
const CLEAN_UP_TIMEOUT_MS = 30_000;

export interface ComputeParts {
  instance: Instance;
  companions: Companions;
  scheduler: Scheduler;
  /** A function, because a cancelled start may create its server after the teardown has begun. */
  server(): Server | undefined;
}

export interface TearDownPlan {
  isTermination: boolean;
  /** Only if Postgres was running: a sync evicts any primary that has started since. */
  wantsLsn: boolean;
  /** Resolves when the operation in progress has given up. */
  operationsEnded: Promise<unknown>;
  /** Aborts when the agent gets a signal to stop. */
  hurry: AbortSignal;
}

/** Stops everything that the compute started, whatever fails on the way. Gives the final LSN if it is asked for. */
export async function tearDown(parts: ComputeParts, plan: TearDownPlan): Promise<Lsn | undefined> {
  const { instance, companions, scheduler } = parts;
  scheduler.stop();
  await attempt('stop Postgres', async () => {
    await Promise.all([parts.server()?.stop(), settlesWithin(CLEAN_UP_TIMEOUT_MS, plan.operationsEnded)]);
  });
  const server = parts.server();
  const lsn = plan.wantsLsn && server ? await learnFinalLsn(server, afterGrace(plan.hurry)) : undefined;
  await attempt('clean up', () =>
    withDeadline('the clean-up', CLEAN_UP_TIMEOUT_MS, undefined, async () => {
      await Promise.all([server?.mode.close(), companions.stop(plan.isTermination ? 'terminated' : 'failed')]);
      instance.removeSocketDirectory();
    }),
  );
  return lsn;
}

/** A failure loses nothing, since the next start syncs again, and so is only logged. */
export function learnFinalLsn({ mode, spec }: Server, signal: AbortSignal): Promise<Lsn | undefined> {
  return attempt('learn the final LSN', () =>
    withDeadline('the storage', FINAL_LSN_TIMEOUT_MS, signal, (limit) => mode.finalLsn(spec, limit)),
  );
}

function afterGrace(hurry: AbortSignal): AbortSignal {
  const late = new AbortController();
  onAbort(hurry, () => setTimeout(() => late.abort(hurry.reason), FINAL_LSN_AFTER_SIGNAL_MS).unref());
  return late.signal;
}

async function attempt<T>(what: string, work: () => Promise<T>): Promise<T | undefined> {
  try {
    return await work();
  } catch (error) {
    log.error(`could not ${what}: ${messageOf(error)}`);
    return undefined;
  }
}
