import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { Compute } from './compute.ts';

/** Not events: network file systems send none, and each secret may lie behind links that are swapped. */
const CHECK_SECONDS = 1;
const RETRY_MS = 30_000;

/** Applies the spec again when a file that holds one of its passwords has changed. Without such files, no timer runs. */
export function followPasswordFiles(compute: Compute): void {
  let stopChecking: (() => void) | undefined;
  const followSpec = (): void => {
    if (compute.spec?.origin?.hasPasswordFiles) return void (stopChecking ??= keepChecking(compute));
    stopChecking?.();
    stopChecking = undefined;
  };
  followSpec();
  compute.on('status', followSpec);
}

function keepChecking(compute: Compute): () => void {
  let failure: { reason: string; at: number } | undefined;
  return compute.scheduler.every('the check of the password files', CHECK_SECONDS, async () => {
    const hasChanged = compute.spec?.origin?.hasChanged('a password') ?? false;
    const isRetryDue = failure !== undefined && performance.now() - failure.at > RETRY_MS;
    if (compute.state !== 'running' || !(hasChanged || isRetryDue)) return;
    try {
      // A file that is missing or half written is looked at again without troubling Postgres.
      if (hasChanged) compute.spec?.origin?.readAgain();
      await compute.repairDrift();
      if (hasChanged) log.info('applied a rotated password');
      failure = undefined;
    } catch (error) {
      const reason = messageOf(error);
      if (reason !== failure?.reason) log.warn(`a rotated password is not in force: ${reason}`);
      failure = { reason, at: performance.now() };
    }
  });
}
