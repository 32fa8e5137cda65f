import type { Compute } from '../compute/compute.ts';
import { messageOf } from '../system/errors.ts';
import { onAbort } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { stackOf } from '../telemetry/stack-trace.ts';

/** SIGHUP too: a terminal that closes must not leave Postgres without its agent. */
const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGQUIT', 'SIGHUP'] as const;

/** Aborts at the first signal to stop. Later ones change nothing: npm repeats a terminal's Ctrl-C. */
export function listenForStop(): AbortSignal {
  const stop = new AbortController();
  for (const name of STOP_SIGNALS) {
    process.on(name, () => {
      if (!stop.signal.aborted) log.info(`stopping on ${name}`);
      stop.abort(new Error(`stopped by ${name}`));
    });
  }
  return stop.signal;
}

/** Resolves with the exit code once the compute has ended, and its outcome has had time to be collected. */
export function awaitEnding(compute: Compute, stop: AbortSignal, lingerMs: number): Promise<number> {
  return new Promise((resolve) => {
    let code = 0;
    compute.on('ending', (ending) => {
      code = ending.code;
      setTimeout(() => resolve(code), ending.lingers ? lingerMs : 0);
    });
    onAbort(stop, () => void compute.terminateInHaste(stop.reason));
    // A slip in background work is no reason for an outage. A broken invariant is reason for an orderly stop.
    process.on('unhandledRejection', (error) => log.error({ stack: stackOf(error) }, messageOf(error)));
    process.on('uncaughtException', (error) => {
      log.fatal({ stack: stackOf(error) }, messageOf(error));
      compute.terminate('immediate', 1).catch(() => resolve(1));
    });
  });
}
