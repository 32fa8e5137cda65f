import { isDeepStrictEqual } from 'node:util';
import { executePlan } from '../catalog/execute.ts';
import { planCatalog } from '../catalog/plan.ts';
import type { CatalogPlan } from '../catalog/types.ts';
import { formatProblem, SpecError } from '../spec/problems.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import { log } from '../telemetry/log.ts';
import { maskSecrets, rememberSecret } from '../telemetry/secrets.ts';
import type { Server } from './server.ts';
import { loadConfiguration, overriddenSettings } from './settings.ts';

/** For a dry run and a repair, which are asked in order to find drift. */
export const THOROUGHLY = { entersEveryDatabase: true };

export function planFor(
  server: Server,
  config: ComputeConfig,
  signal: AbortSignal,
  care?: typeof THOROUGHLY,
): Promise<CatalogPlan> {
  if (!config.spec.managesCatalog)
    return Promise.resolve({ steps: [], stages: [], warnings: config.spec.ignoredEntries ?? [] });
  return planCatalog(server.admin, config.spec, server.catalogProfile(config), signal, care);
}

/** Runs a plan for the wanted spec, and takes back the settings that were in force only for its sake. */
export async function applyCatalog(
  server: Server,
  plan: CatalogPlan | Promise<CatalogPlan>,
  signal: AbortSignal,
): Promise<void> {
  let hasSucceeded = false;
  try {
    const planned = await plan;
    const outcome = await executePlan(server.admin, planned, signal, server.options.initTimeoutMs);
    hasSucceeded = !outcome.leftDeltasUndone;
    const overridden = overriddenSettings(server, server.written);
    const warnings = [...overridden, ...server.loadedFiles.startWarnings, ...planned.warnings, ...outcome.warnings];
    server.configuration.noteWarnings(warnings.map(formatProblem).map(maskSecrets));
    for (const warning of server.configuration.warnings) log.warn(warning);
  } finally {
    server.configuration.endCatalogChange({ hasSucceeded });
    const isOutdated =
      !signal.aborted && !isDeepStrictEqual(server.compose(server.applied).files, server.written.files);
    if (isOutdated) await loadConfiguration(server, signal);
  }
}

/** Applies the wanted spec again, with any rotated passwords and without its delta operations. A fallback stays in force. */
export async function repairDrift(server: Server, signal: AbortSignal): Promise<void> {
  if (server.configuration.hasUnfinishedDeltas) {
    throw new Error("drift is not repaired until the spec's delta operations have succeeded; send it again");
  }
  const current = withCurrentPasswords(server.spec);
  const spec = { ...current, deltas: [], operationUuid: undefined };
  const plan = await planFor(server, { ...server.wanted, spec }, signal, THOROUGHLY);
  if (current !== server.spec) acceptPasswords(server, current);
  await server.companions.prepare(server.wanted, signal);
  server.configuration.beginCatalogChange({ liftsSizeLimit: plan.steps.length > 0, hasDeltas: false });
  await loadConfiguration(server, signal);
  server.companions.apply(server.wanted, signal);
  await applyCatalog(server, plan, signal);
}

/** A password file that cannot be read leaves the password as it was; `followPasswordFiles` reports it. */
function withCurrentPasswords(spec: Spec): Spec {
  try {
    return spec.origin?.hasChanged('a password') ? spec.origin.readAgain() : spec;
  } catch (error) {
    if (error instanceof SpecError) return spec;
    throw error;
  }
}

function acceptPasswords(server: Server, spec: Spec): void {
  const { fallback } = server.configuration;
  spec.secrets.forEach(rememberSecret);
  server.accept({ ...server.wanted, spec });
  server.configuration.useFallback(fallback);
  server.mode.maintain(spec);
}
