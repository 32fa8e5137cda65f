import { isDeepStrictEqual } from 'node:util';
import type { CatalogPlan } from '../catalog/types.ts';
import { SpecError } from '../spec/problems.ts';
import type { ComputeConfig } from '../spec/spec.ts';
import { messageOf } from '../system/errors.ts';
import { withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { applyCatalog, planFor } from './apply-catalog.ts';
import { checkSameCompute, movesPageservers } from './fixed-fields.ts';
import type { Server } from './server.ts';
import { checkConfiguration, loadConfiguration, STUCK_AFTER_MS } from './settings.ts';

/** Brings a running compute in line with a spec. After a `SpecError` nothing has changed. */
export async function reconfigure(server: Server, next: ComputeConfig, signal: AbortSignal): Promise<void> {
  const { companions, configuration } = server;
  checkSameCompute(server.spec, next.spec);
  await companions.load(next);
  // The old pageservers may be down, so nothing is asked of Postgres until it has the new ones.
  const isMove = movesPageservers(server.spec, next.spec);
  const startWarnings = await checkConfiguration(server, server.configurationFor(next), signal, {
    asksServer: !isMove,
  });
  const earlyPlan = isMove && next.spec.managesCatalog ? undefined : await planBeforeSettings(server, next, signal);

  await companions.prepare(next, signal);
  server.accept(next);
  server.loadedFiles.startWarnings = startWarnings;
  configuration.beginCatalogChange({
    liftsSizeLimit: earlyPlan?.steps.length !== 0,
    hasDeltas: next.spec.managesCatalog && next.spec.deltas.length > 0,
  });
  server.mode.maintain(next.spec);
  await loadConfiguration(server, signal);
  if (isMove) await server.admin.closeIdle();
  companions.apply(next, signal);
  await applyCatalog(server, earlyPlan ?? planFor(server, next, signal), signal);
}

/** Call before a reconfiguration. Afterwards the result tells whether the activity monitor's last check is outdated. */
export function concernsMonitor(server: Server): () => boolean {
  const [loads, activity] = [server.loadedFiles.loads, server.spec.activity];
  return () => server.loadedFiles.loads !== loads || !isDeepStrictEqual(server.spec.activity, activity);
}

/** Refusals come before any change. But a catalog that cannot be read must not hold up settings that may mend it. */
export async function planBeforeSettings(
  server: Server,
  next: ComputeConfig,
  signal: AbortSignal,
): Promise<CatalogPlan | undefined> {
  try {
    if (isDeepStrictEqual(server.spec.storage, next.spec.storage)) return await planFor(server, next, signal);
    return await withDeadline('reading the catalog', STUCK_AFTER_MS, signal, (limit) => planFor(server, next, limit));
  } catch (error) {
    if (error instanceof SpecError || signal.aborted) throw error;
    log.warn(`applying the settings first, since the catalog cannot be read: ${messageOf(error)}`);
    return undefined;
  }
}
