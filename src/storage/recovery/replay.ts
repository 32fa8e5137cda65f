import { type ControlFile, readControlFile } from '../../postgres/control-file.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import { PermanentError } from '../../system/errors.ts';
import { signalProcess } from '../../system/processes.ts';
import { StallClock, until, withDeadline } from '../../system/time.ts';
import type { Standby } from '../replication/standby.ts';

/** How long a source has to accept its new standby, or to write as far as a Static compute's LSN. */
const SOURCE_WAIT_MS = 10_000;
const PAGE_HEADER_BYTES = 24n;
const SEGMENT_HEADER_BYTES = 40n;

export function beforeBackupEnd(target: Lsn, position?: Lsn): Error {
  const where = position === undefined ? '' : `, which is at ${formatLsn(position)} or later`;
  return new PermanentError(
    `the Static LSN ${formatLsn(target)} is before the end of the backup${where}; ` +
      'give a later LSN, or an older backup as archive storage',
  );
}

export function alreadyPassed(target: Lsn): Error {
  return new Error(
    `this standby has already replayed past the Static LSN ${formatLsn(target)}, and cannot go back; ` +
      'give a later LSN, or an empty directory with --pgdata',
  );
}

/** Returns once it streams, cannot, or has had its time: a Replica serves reads even without its source. */
export async function awaitFirstStream(standby: Standby, signal: AbortSignal): Promise<void> {
  const giveUpAt = performance.now() + SOURCE_WAIT_MS;
  await until(async () => {
    const { isStreaming } = await standby.look(signal);
    return isStreaming || standby.watch.obstacle !== undefined || performance.now() > giveUpAt;
  }, signal);
}

/** Returns once every record that begins before `target` is replayed, and replay is paused. */
export async function pauseAt(
  target: Lsn,
  standby: Standby,
  { streams, patienceMs }: { streams: boolean; patienceMs: number },
  signal: AbortSignal,
): Promise<void> {
  const control = readControlFile(standby.dataDir);
  const sourceDueAt = performance.now() + Math.min(SOURCE_WAIT_MS, patienceMs);
  const stall = new StallClock();
  await until(async () => {
    const { replayed, waitsFor, sourceEnd } = await standby.look(signal);
    if (nextRecordAfter(replayed, control) >= target) return true;
    const foundNoWal = waitsFor === 'RecoveryRetrieveRetryInterval';
    const sourceIsShort = waitsFor === 'RecoveryWalStream' && sourceEnd < target;
    const isStarved = streams ? (foundNoWal || sourceIsShort) && performance.now() > sourceDueAt : foundNoWal;
    if (stall.note(replayed) < patienceMs && !isStarved) return false;
    const reason =
      standby.watch.obstacle?.error ?? (isStarved ? undefined : 'replay has stood still for --pg-init-timeout');
    throw new Error(
      `the Static LSN ${formatLsn(target)} is beyond the WAL that can be had, which ends at ${formatLsn(replayed)}` +
        (reason ? ` (${reason})` : `; give an earlier LSN${streams ? '' : ', or check storage.restore_command'}`),
    );
  }, signal);

  // Postgres pauses by itself only on seeing the next record, which an idle source has yet to write.
  const ask = (sql: string, limit: AbortSignal): Promise<unknown[]> =>
    standby.server.admin.observe(limit, (session) => session.query(sql));
  await ask('SELECT pg_wal_replay_pause()', signal);
  await withDeadline('pausing replay', patienceMs, signal, (limit) =>
    until(async () => (await ask(`SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'`, limit)).length > 0, limit),
  );
  // The receiver would fill the disk with WAL that is never replayed. A paused server does not start another.
  const { receiverPid } = await standby.look(signal);
  if (receiverPid) signalProcess(receiverPid, 'SIGTERM');
}

/** A record that ends with its page is followed by the next page's header. */
function nextRecordAfter(end: Lsn, { walPageBytes, walSegmentBytes }: ControlFile): Lsn {
  if (end % BigInt(walSegmentBytes) === 0n) return end + SEGMENT_HEADER_BYTES;
  return end % BigInt(walPageBytes) === 0n ? end + PAGE_HEADER_BYTES : end;
}
