import { formatLsn, type Lsn, parseLsn } from '../spec/lsn.ts';
import { StallClock, until, withDeadline } from '../system/time.ts';
import { type Admin, MAINTENANCE_DATABASE } from './admin.ts';
import type { Session } from './session.ts';

/** How long replay may stand still: on its way to an LSN that the caller gave, and once Postgres is told to promote. */
const REPLAY_PATIENCE_MS = 20_000;
const PROMOTION_PATIENCE_MS = 300_000;

export async function isInRecovery(session: Session): Promise<boolean> {
  return (await session.one<{ yes: boolean }>('SELECT pg_is_in_recovery() AS yes')).yes;
}

async function replayPosition(session: Session): Promise<string> {
  return (await session.one<{ lsn: string }>(`SELECT coalesce(pg_last_wal_replay_lsn(), '0/0')::text AS lsn`)).lsn;
}

export async function waitForReplay(admin: Admin, target: Lsn, signal: AbortSignal): Promise<void> {
  const stall = new StallClock();
  const hasReplayed = async (): Promise<boolean> => {
    const lsn = await admin.observe(signal, replayPosition);
    if (parseLsn(lsn) >= target) return true;
    if (stall.note(lsn) < REPLAY_PATIENCE_MS) return false;
    throw new Error(`replay is at ${lsn} and has not reached ${formatLsn(target)} in ${REPLAY_PATIENCE_MS / 1000} s`);
  };
  await until(hasReplayed, signal);
}

/** Tells Postgres to promote, and resolves once it has replayed the rest of its WAL and takes writes. */
export async function endRecovery(admin: Admin, signal: AbortSignal): Promise<void> {
  const ask = <T>(question: (session: Session) => Promise<T>): Promise<T> =>
    withDeadline('the promotion', PROMOTION_PATIENCE_MS, signal, (limit) =>
      admin.use(MAINTENANCE_DATABASE, limit, question),
    );
  await ask((session) => session.query('SELECT pg_promote(wait => false) WHERE pg_is_in_recovery()'));
  const stall = new StallClock();
  await until(async () => {
    if (!(await ask(isInRecovery))) return true;
    if (stall.note(await ask(replayPosition)) < PROMOTION_PATIENCE_MS) return false;
    throw new Error(`the promotion has made no progress for ${PROMOTION_PATIENCE_MS / 1000} s`);
  }, signal);
  const { state } = await ask((session) =>
    session.one<{ state: string }>(`SELECT current_setting('transaction_read_only') AS state`),
  );
  if (state !== 'off') throw new Error('Postgres has left recovery but is still read-only');
}
