import type { Promoted } from '../api/operations.ts';
import type { Assignment } from '../companions/companion.ts';
import { HOME_DATABASE } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import { formatLsn, type Lsn, parseLsn } from '../spec/lsn.ts';
import { refuse } from '../spec/problems.ts';
import { explain } from '../system/errors.ts';
import { sleep, until, withDeadline } from '../system/time.ts';
import { checkSameCompute } from './fixed-fields.ts';
import { planBeforeSettings, reconfigure } from './reconfigure.ts';
import type { Server } from './server.ts';
import { checkSettings, loadSettings } from './settings.ts';
import { migrateInBackground } from './start.ts';

const REPLAY_TIMEOUT_MS = 20_000;
const PROMOTION_TIMEOUT_MS = 300_000;

/** Makes a replica the primary. Until replay has reached `walFlushLsn`, a failure leaves it the replica that it was. */
export async function promote(
  server: Server,
  primary: Assignment,
  walFlushLsn: Lsn | undefined,
  signal: AbortSignal,
): Promise<Promoted> {
  await checkPromotion(server, primary, signal);
  return {
    status: 'completed',
    lsn_wait_time_ms: await timed(() => waitForReplay(server, walFlushLsn, signal)),
    pg_promote_time_ms: await timed(() => endRecovery(server, primary, signal)),
    reconfigure_time_ms: await timed(() => applyPrimarySpec(server, primary, signal)),
  };
}

async function timed(work: () => Promise<void>): Promise<number> {
  const began = performance.now();
  await work();
  return Math.round(performance.now() - began);
}

async function isInRecovery(session: Session): Promise<boolean> {
  return (await session.one<{ yes: boolean }>('SELECT pg_is_in_recovery() AS yes')).yes;
}

async function checkPromotion(server: Server, primary: Assignment, signal: AbortSignal): Promise<void> {
  const { mode } = server.spec;
  // A promotion that failed halfway has left the primary's spec in force.
  const isHalfway = mode.kind === 'primary' && (await server.admin.observe(signal, isInRecovery));
  if (mode.kind !== 'replica' && !isHalfway) {
    throw new Error(`only a Replica can be promoted, and this compute is ${mode.kind}`);
  }
  if (primary.spec.mode.kind !== 'primary') refuse('mode', 'must be Primary in the spec of a promotion');
  // Promoted stock data has no source any more, so its spec may well call it local.
  const becomesLocal = primary.spec.storage.kind === 'local' && server.spec.storage.kind !== 'neon';
  const storage = becomesLocal ? primary.spec.storage : server.spec.storage;
  checkSameCompute({ ...server.spec, storage, mode: primary.spec.mode }, primary.spec);
  await server.companions.load(primary);
  server.companions.checkPromotion();
  await checkSettings(server, server.configurationFor(primary), signal);
}

async function waitForReplay(server: Server, target: Lsn | undefined, signal: AbortSignal): Promise<void> {
  if (target === undefined) return;
  for (const giveUpAt = performance.now() + REPLAY_TIMEOUT_MS; ;) {
    const { lsn } = await server.admin.observe(signal, (session) =>
      session.one<{ lsn: string }>(`SELECT coalesce(pg_last_wal_replay_lsn(), '0/0')::text AS lsn`),
    );
    if (parseLsn(lsn) >= target) return;
    if (performance.now() > giveUpAt) {
      throw new Error(`replay is at ${lsn} and has not reached ${formatLsn(target)} in ${REPLAY_TIMEOUT_MS / 1000} s`);
    }
    await sleep(10, signal);
  }
}

async function endRecovery(server: Server, primary: Assignment, signal: AbortSignal): Promise<void> {
  // The last chance to refuse: the catalog is now the one that the spec was written for.
  await planBeforeSettings(server, primary, signal);
  await server.companions.prepare(primary, signal);
  server.storage.beforePromotion?.(primary.spec);
  await loadSettings(server, primary, server.circumstances, signal);
  await withDeadline('the promotion', PROMOTION_TIMEOUT_MS, signal, (limit) =>
    server.admin.useAlone(HOME_DATABASE, 'promote', limit, async (session) => {
      await session.query('SELECT pg_promote(wait => false) WHERE pg_is_in_recovery()');
      await until(async () => !(await isInRecovery(session)), limit);
      const { state } = await session.one<{ state: string }>(
        `SELECT current_setting('transaction_read_only') AS state`,
      );
      if (state !== 'off') throw new Error('Postgres has left recovery but is still read-only');
    }),
  );
  await server.storage.afterPromotion?.(signal);
}

async function applyPrimarySpec(server: Server, primary: Assignment, signal: AbortSignal): Promise<void> {
  try {
    await reconfigure(server, primary, signal);
  } catch (error) {
    throw explain('the compute is now the primary, but its spec was not applied; mend it with /configure', error);
  }
  migrateInBackground(server, signal);
}
