import type { Plan, PlanStep, SettingChange } from '../api/operations.ts';
import type { Step } from '../catalog/types.ts';
import { restartOnlySettings } from '../postgres/settings-checks.ts';
import { type AgentOptions, DEFAULT_ADMIN } from '../spec/agent-options.ts';
import { formatProblem } from '../spec/problems.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import { isToBeAdopted } from '../storage/directory.ts';
import { maskSecrets, maskSetting } from '../telemetry/secrets.ts';
import { planFor } from './apply-catalog.ts';
import { changedFiles, compareSettings, type Configuration, MAIN_FILE, readSettings } from './configuration.ts';
import { checkSameCompute } from './fixed-fields.ts';
import type { Instance } from './instance.ts';
import type { Server } from './server.ts';
import { checkConfiguration, overriddenSettings } from './settings.ts';

/** What `reconfigure` would do, with the same refusals. */
export async function dryRun(server: Server, next: ComputeConfig, signal: AbortSignal): Promise<Plan> {
  checkSameCompute(server.spec, next.spec);
  await server.companions.load(next);
  const configuration = server.configurationFor(next);
  await checkConfiguration(server, configuration, signal);
  const catalog = await planFor(server, next, signal);

  const files = changedFiles(server.dataDir, configuration).map(([name]) => name);
  return {
    steps: [...files.map(reloadStep), ...catalog.steps.map(shownStep)],
    settings: await settingChanges(server, configuration, signal),
    warnings: [...overriddenSettings(server, configuration), ...catalog.warnings].map(formatProblem).map(maskSecrets),
  };
}

/** An empty agent has no catalog to compare with yet. */
export async function planOfStart(
  { dataDir, installation }: Instance,
  options: AgentOptions,
  spec: Spec,
): Promise<Plan> {
  const { storage } = spec;
  if (isToBeAdopted(dataDir, options, storage)) {
    const admin = options.connstr?.get('user') ?? DEFAULT_ADMIN;
    return (await import('./adoption-plan.ts')).planAdoption(dataDir, installation, spec, admin);
  }
  const description = `start Postgres on ${storage.kind} storage and apply the spec`;
  const steps = [{ action: 'start', target: storage.kind, description, database: null, sql: [] }];
  return { steps, settings: [], warnings: [] };
}

function reloadStep(file: string): PlanStep {
  return { action: 'reload', target: file, description: `write ${file} and reload it`, database: null, sql: [] };
}

function shownStep({ action, target, description, database, sql }: Step): PlanStep {
  return { action, target, description, database, sql: sql.map(maskSecrets) };
}

async function settingChanges(server: Server, next: Configuration, signal: AbortSignal): Promise<SettingChange[]> {
  const differences = compareSettings(readSettings(server.dataDir, MAIN_FILE), next.settings);
  if (differences.length === 0) return [];
  const restartOnly = await server.admin.observe(signal, restartOnlySettings);
  return differences.map(({ name, from, to }) => ({
    name,
    from: maskSetting(name, from),
    to: maskSetting(name, to),
    needs_restart: restartOnly.has(name),
  }));
}
