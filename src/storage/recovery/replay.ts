import type { Admin } from '../../postgres/admin.ts';
import type { ControlFile } from '../../postgres/control-file.ts';
import { formatLsn, type Lsn, parseLsn } from '../../spec/lsn.ts';
import { PermanentError } from '../../system/errors.ts';
import { signalProcess } from '../../system/processes.ts';
import { until, withDeadline } from '../../system/time.ts';
import type { ServerControl } from '../run-mode.ts';

/** How long a source has to accept its new standby, or to write as far as a Static compute's LSN. */
const SOURCE_WAIT_MS = 10_000;
const PAGE_HEADER_BYTES = 24n;
const SEGMENT_HEADER_BYTES = 40n;

const REPLAY_QUERY = `
  SELECT pg_last_wal_replay_lsn()::text AS replayed,
         (SELECT wait_event FROM pg_stat_activity WHERE backend_type = 'startup') AS "waitsFor",
         receiver.pid AS "receiverPid",
         receiver.status AS "receiverStatus",
         receiver.latest_end_lsn::text AS "sourceEnd"
  FROM (SELECT) AS always LEFT JOIN pg_stat_wal_receiver AS receiver ON true`;

interface Replay {
  replayed: string;
  waitsFor: string | null;
  receiverPid: number | null;
  receiverStatus: string | null;
  sourceEnd: string | null;
}

export interface Standby {
  server: ServerControl;
  /** How long replay may stand still. */
  patienceMs: number;
  /** Called before each look, to restart a server that cannot go on as it is. */
  keepGoing(): Promise<void>;
  /** Why it is not streaming, if it has said. */
  failure(): string | undefined;
}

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

/** Returns once it streams, has failed to, or has had its time: a Replica serves reads even without its source. */
export async function awaitFirstStream(standby: Standby, signal: AbortSignal): Promise<void> {
  const giveUpAt = performance.now() + SOURCE_WAIT_MS;
  await until(async () => {
    const { receiverStatus } = await look(standby, signal);
    return receiverStatus === 'streaming' || standby.failure() !== undefined || performance.now() > giveUpAt;
  }, signal);
}

/** Returns once every record that begins before `target` is replayed, and replay is paused. */
export async function pauseAt(
  target: Lsn,
  standby: Standby & { streams: boolean; control: ControlFile },
  signal: AbortSignal,
): Promise<void> {
  const sourceDueAt = performance.now() + Math.min(SOURCE_WAIT_MS, standby.patienceMs);
  let latest = { replayed: '', at: 0 };
  await until(async () => {
    const { replayed, waitsFor, sourceEnd } = await look(standby, signal);
    if (nextRecordAfter(parseLsn(replayed), standby.control) >= target) return true;
    const now = performance.now();
    if (replayed !== latest.replayed) latest = { replayed, at: now };

    const foundNoWal = waitsFor === 'RecoveryRetrieveRetryInterval';
    const sourceIsShort = waitsFor === 'RecoveryWalStream' && parseLsn(sourceEnd ?? '0/0') < target;
    const isStarved = standby.streams ? (foundNoWal || sourceIsShort) && now > sourceDueAt : foundNoWal;
    if (!isStarved && now - latest.at < standby.patienceMs) return false;
    const reason = standby.failure() ?? (isStarved ? undefined : 'replay has stood still for --pg-init-timeout');
    throw new Error(
      `the Static LSN ${formatLsn(target)} is beyond the WAL that can be had, which ends at ${replayed}` +
        (reason
          ? ` (${reason})`
          : `; give an earlier LSN${standby.streams ? '' : ', or check storage.restore_command'}`),
    );
  }, signal);

  // Postgres pauses by itself only on seeing the next record, which an idle source has yet to write.
  const { admin } = standby.server;
  await admin.observe(signal, (session) => session.query('SELECT pg_wal_replay_pause()'));
  await withDeadline('pausing replay', standby.patienceMs, signal, (limit) =>
    until(() => holds(admin, "pg_get_wal_replay_pause_state() = 'paused'", limit), limit),
  );
  // The receiver would fill the disk with WAL that is never replayed. A paused server does not start another.
  const { receiverPid } = await look(standby, signal);
  if (receiverPid) signalProcess(receiverPid, 'SIGTERM');
}

/** For a promotion that a kill interrupted. */
export async function finishPromotion(admin: Admin, patienceMs: number, signal: AbortSignal): Promise<void> {
  await admin.observe(signal, (session) => session.query('SELECT pg_promote(wait => false)'));
  await withDeadline('finishing the promotion', patienceMs, signal, (limit) =>
    until(() => holds(admin, 'NOT pg_is_in_recovery()', limit), limit),
  );
}

async function holds(admin: Admin, condition: string, signal: AbortSignal): Promise<boolean> {
  return (await admin.observe(signal, (session) => session.one<{ yes: boolean }>(`SELECT ${condition} AS yes`))).yes;
}

async function look(standby: Standby, signal: AbortSignal): Promise<Replay> {
  await standby.keepGoing();
  return standby.server.admin.observe(signal, (session) => session.one<Replay>(REPLAY_QUERY));
}

/** A record that ends with its page is followed by the next page's header. */
function nextRecordAfter(end: Lsn, { walPageBytes, walSegmentBytes }: ControlFile): Lsn {
  if (end % BigInt(walSegmentBytes) === 0n) return end + SEGMENT_HEADER_BYTES;
  return end % BigInt(walPageBytes) === 0n ? end + PAGE_HEADER_BYTES : end;
}
