import { isDeepStrictEqual } from 'node:util';
import { executePlan } from '../catalog/execute.ts';
import { planCatalog } from '../catalog/plan.ts';
import type { CatalogPlan } from '../catalog/types.ts';
import type { Assignment } from '../companions/companion.ts';
import { formatProblem, SpecError } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { maskSecrets } from '../telemetry/secrets.ts';
import { checkSameCompute } from './fixed-fields.ts';
import type { Server } from './server.ts';
import { checkSettings, endCatalogChange, loadSettings, overriddenSettings, STUCK_AFTER_MS } from './settings.ts';

/** Brings a running compute in line with a spec, and gives the warnings. After a `SpecError` nothing has changed. */
export async function reconfigure(server: Server, next: Assignment, signal: AbortSignal): Promise<string[]> {
  checkSameCompute(server.spec, next.spec);
  await server.companions.load(next);
  const configuration = server.configurationFor(next);
  await checkSettings(server, configuration, signal);
  const earlyPlan = await planBeforeSettings(server, next, signal);

  await server.companions.prepare(next, signal);
  const isChangingCatalog = earlyPlan?.steps.length !== 0;
  await loadSettings(server, next, { ...server.circumstances, isChangingCatalog }, signal);
  server.companions.apply(next, signal);
  const { warnings } = await applyCatalog(server, earlyPlan, signal);

  const lines = [...overriddenSettings(server, configuration), ...warnings].map(formatProblem).map(maskSecrets);
  for (const line of lines) log.warn(line);
  return lines;
}

export function planFor(server: Server, assignment: Assignment, signal: AbortSignal): Promise<CatalogPlan> {
  if (!assignment.spec.managesCatalog) return Promise.resolve({ steps: [], stages: [], warnings: [] });
  return planCatalog(server.admin, assignment.spec, server.catalogProfile(assignment), signal);
}

/** Refusals come before any change. But a catalog that cannot be read must not hold up settings that may mend it. */
export async function planBeforeSettings(
  server: Server,
  next: Assignment,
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

async function applyCatalog(server: Server, early: CatalogPlan | undefined, signal: AbortSignal): Promise<CatalogPlan> {
  const { assignment, spec } = server;
  let hasDroppedSubscriptions = false;
  try {
    server.hasUnfinishedDeltas = spec.managesCatalog && spec.deltas.length > 0;
    const plan = early ?? (await planFor(server, assignment, signal));
    await executePlan(server.admin, plan, signal);
    server.hasUnfinishedDeltas = false;
    hasDroppedSubscriptions = spec.managesCatalog && spec.dropSubscriptionsBeforeStart;
    return plan;
  } finally {
    if (!signal.aborted) await endCatalogChange(server, { releasesSubscribers: hasDroppedSubscriptions }, signal);
  }
}

/** Applies the spec in force again, without its delta operations. */
export async function repairDrift(server: Server, signal: AbortSignal): Promise<void> {
  if (server.hasUnfinishedDeltas) {
    throw new Error("drift is not repaired until the spec's delta operations have succeeded; send it again");
  }
  const spec = { ...server.spec, deltas: [], operationUuid: undefined };
  await reconfigure(server, { ...server.assignment, spec }, signal);
}
