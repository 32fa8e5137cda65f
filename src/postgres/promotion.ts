import { formatLsn, type Lsn, parseLsn } from '../spec/lsn.ts';
import { sleep, until, withDeadline } from '../system/time.ts';
import { type Admin, MAINTENANCE_DATABASE } from './admin.ts';
import type { Session } from './session.ts';

const REPLAY_TIMEOUT_MS = 20_000;
const PROMOTION_TIMEOUT_MS = 300_000;

export async function isInRecovery(session: Session): Promise<boolean> {
  return (await session.one<{ yes: boolean }>('SELECT pg_is_in_recovery() AS yes')).yes;
}

export async function waitForReplay(admin: Admin, target: Lsn, signal: AbortSignal): Promise<void> {
  for (const giveUpAt = performance.now() + REPLAY_TIMEOUT_MS; ;) {
    const { lsn } = await admin.observe(signal, (session) =>
      session.one<{ lsn: string }>(`SELECT coalesce(pg_last_wal_replay_lsn(), '0/0')::text AS lsn`),
    );
    if (parseLsn(lsn) >= target) return;
    if (performance.now() > giveUpAt) {
      throw new Error(`replay is at ${lsn} and has not reached ${formatLsn(target)} in ${REPLAY_TIMEOUT_MS / 1000} s`);
    }
    await sleep(10, signal);
  }
}

/** Tells Postgres to promote, and resolves once it takes writes. */
export function endRecovery(admin: Admin, signal: AbortSignal): Promise<void> {
  return withDeadline('the promotion', PROMOTION_TIMEOUT_MS, signal, (limit) =>
    admin.useAlone(MAINTENANCE_DATABASE, 'promote', limit, async (session) => {
      await session.query('SELECT pg_promote(wait => false) WHERE pg_is_in_recovery()');
      await until(async () => !(await isInRecovery(session)), limit);
      const { state } = await session.one<{ state: string }>(
        `SELECT current_setting('transaction_read_only') AS state`,
      );
      if (state !== 'off') throw new Error('Postgres has left recovery but is still read-only');
    }),
  );
}
