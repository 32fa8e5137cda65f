import { formatLsn } from '../../spec/lsn.ts';
import { targetIn } from '../../spec/recovery-target.ts';
import type { Spec } from '../../spec/spec.ts';
import { StallClock, until } from '../../system/time.ts';
import { diagnoseSource } from './diagnosis.ts';
import type { Standby } from './standby.ts';

/** Twice the time that Postgres by default waits between its tries to get WAL. */
const STALLED_AFTER_MS = 10_000;

/**
 * Resolves once a standby has all the WAL that its source can send. What lies in an archive, and what has arrived but is
 * held back, Postgres replays by itself when it is told to promote.
 */
export async function catchUp(standby: Standby, spec: Spec, signal: AbortSignal): Promise<void> {
  const { storage } = spec;
  const first = await standby.look(signal);
  const target = targetIn([...spec.baseSettings, ...spec.settings]);
  if (target && first.isPaused) return;
  if (target) {
    throw new Error(
      `replay has not reached ${target.name}, and Postgres would fail if promoted; restart it without that setting`,
    );
  }
  if (storage.kind !== 'postgres') return;
  const { sourceEnd } = await diagnoseSource(
    standby.dataDir,
    storage.source,
    { position: first, slot: undefined },
    signal,
  );
  if (sourceEnd === undefined) return;

  // Ends a wait between tries, which may be long.
  if (!first.isStreaming)
    await standby.server.admin.observe(signal, (session) => session.query('SELECT pg_reload_conf()'));
  const stall = new StallClock();
  await until(async () => {
    const { received, replayed, isPaused, waitsFor } = await standby.look(signal);
    // The source may have sent only the first part of its last record.
    const isReplayOver =
      replayed >= sourceEnd || isPaused || /^Recovery(WalStream|ApplyDelay|Retrieve)/.test(waitsFor ?? '');
    const stillMs = stall.note(received + replayed);
    if (received >= sourceEnd) return isReplayOver || stillMs > STALLED_AFTER_MS;
    if (stillMs < STALLED_AFTER_MS) return false;
    throw new Error(
      `the source has WAL up to ${formatLsn(sourceEnd)}, but this standby gets no further than ${formatLsn(received)}` +
        `${isPaused ? ', and replay is paused' : ''}; to promote without the rest, stop the source`,
    );
  }, signal);
}
