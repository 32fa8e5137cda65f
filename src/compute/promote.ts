import type { Promoted } from '../api/operations.ts';
import { endRecovery, isInRecovery, waitForReplay } from '../postgres/promotion.ts';
import type { Lsn } from '../spec/lsn.ts';
import { refuse } from '../spec/problems.ts';
import type { ComputeConfig } from '../spec/spec.ts';
import type { Promotion } from '../storage/run-mode.ts';
import { explain } from '../system/errors.ts';
import { checkSameCompute } from './fixed-fields.ts';
import { planBeforeSettings, reconfigure } from './reconfigure.ts';
import type { Server } from './server.ts';
import { checkConfiguration, loadConfiguration } from './settings.ts';
import { migrateInBackground } from './start.ts';

/** Makes a replica the primary. Before the point of no return, a failure leaves it the replica that it was. */
export async function promote(
  server: Server,
  primary: ComputeConfig,
  walFlushLsn: Lsn | undefined,
  signal: AbortSignal,
): Promise<Promoted> {
  const lap = stopwatch();

  // Check.
  const promotion = await checkPromotion(server, primary, signal);
  lap();

  // Catch up. Only then is the catalog the one that the spec was written for.
  await promotion.catchUp(signal);
  if (walFlushLsn !== undefined) await waitForReplay(server.admin, walFlushLsn, signal);
  const lsn_wait_time_ms = lap();
  await planBeforeSettings(server, primary, signal);
  await server.companions.prepare(primary, signal);

  // The point of no return. The primary's settings come first, so that they hold for its first commit.
  server.becomePrimary(promotion, primary);
  await loadConfiguration(server, signal);
  await endRecovery(server.admin, signal);
  const pg_promote_time_ms = lap();

  // Finish.
  await promotion.finish();
  await reconfigure(server, primary, signal).catch((error: unknown) => {
    throw explain('the compute is now the primary, but its spec was not applied; mend it with /configure', error);
  });
  migrateInBackground(server, signal);
  return { status: 'completed', lsn_wait_time_ms, pg_promote_time_ms, reconfigure_time_ms: lap() };
}

async function checkPromotion(server: Server, primary: ComputeConfig, signal: AbortSignal): Promise<Promotion> {
  const { spec, admin, companions } = server;
  const promotion = server.mode.promotion(spec);
  // A primary that is still in recovery is one whose promotion failed halfway, and may be tried again.
  if (!promotion || (spec.mode.kind === 'primary' && !(await admin.observe(signal, isInRecovery)))) {
    throw new Error(`only a Replica can be promoted, and this compute is ${spec.mode.kind}`);
  }
  if (primary.spec.mode.kind !== 'primary') refuse('mode', 'must be Primary in the spec of a promotion');
  // Promoted stock data has no source any more, so its spec may well call it local.
  const becomesLocal = primary.spec.storage.kind === 'local' && spec.storage.kind !== 'neon';
  const storage = becomesLocal ? primary.spec.storage : spec.storage;
  checkSameCompute({ ...spec, storage, mode: primary.spec.mode }, primary.spec);
  await companions.load(primary);
  companions.checkPromotion();
  await checkConfiguration(server, server.configurationFor(primary, undefined, promotion.primary), signal);
  return promotion;
}

/** Each call gives the milliseconds since the one before. */
function stopwatch(): () => number {
  let last = performance.now();
  return () => {
    const began = last;
    last = performance.now();
    return Math.round(last - began);
  };
}
