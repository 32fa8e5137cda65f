import { messageOf } from '../system/errors.ts';
import { retry } from '../system/time.ts';
import { count } from '../telemetry/counters.ts';
import { log } from '../telemetry/log.ts';

export function reportFailure(companion: string, error: unknown): void {
  count('compute_agent_companion_failures_total', { companion });
  log.warn({ companion }, `${companion}: ${messageOf(error)}`);
}

/** Tries until it works, fails for good or is aborted, and reports each failure. Never rejects. */
export async function keepTrying(
  companion: string,
  signal: AbortSignal,
  attempt: () => void | Promise<void>,
): Promise<void> {
  const report = (error: unknown): void => {
    if (!signal.aborted) reportFailure(companion, error);
  };
  const policy = { retries: Infinity, firstDelayMs: 500, longestDelayMs: 30_000, onRetry: report };
  await retry(policy, signal, async () => attempt()).catch(report);
}
