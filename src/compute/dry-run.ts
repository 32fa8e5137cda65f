import type { Plan, PlanStep, SettingChange } from '../api/operations.ts';
import type { Step } from '../catalog/types.ts';
import type { Assignment } from '../companions/companion.ts';
import { restartOnlySettings } from '../postgres/settings-checks.ts';
import { formatProblem } from '../spec/problems.ts';
import type { Spec } from '../spec/spec.ts';
import { MASK, maskSecrets } from '../telemetry/secrets.ts';
import { compareSettings, type Configuration, MAIN_FILE } from './configuration.ts';
import { checkSameCompute } from './fixed-fields.ts';
import { planFor } from './reconfigure.ts';
import type { Server } from './server.ts';
import { checkSettings, overriddenSettings } from './settings.ts';

const SECRET_SETTING = /(password|secret|token|passphrase)$/;

/** What `reconfigure` would do, with the same refusals. */
export async function dryRun(server: Server, next: Assignment, signal: AbortSignal): Promise<Plan> {
  checkSameCompute(server.spec, next.spec);
  await server.companions.load(next);
  const configuration = server.configurationFor(next);
  await checkSettings(server, configuration, signal);
  const catalog = await planFor(server, next, signal);

  const files = server.changedFiles(configuration).map(([name]) => name);
  return {
    steps: [...files.map(reloadStep), ...catalog.steps.map(shownStep)],
    settings: await settingChanges(server, configuration, signal),
    warnings: [...overriddenSettings(server, configuration), ...catalog.warnings].map(formatProblem).map(maskSecrets),
  };
}

/** An empty agent has no catalog to compare with yet. */
export function planOfStart({ storage }: Spec): Plan {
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
  const differences = compareSettings(server.readSettings(MAIN_FILE), next.settings);
  if (differences.length === 0) return [];
  const restartOnly = await server.admin.observe(signal, restartOnlySettings);
  return differences.map(({ name, from, to }) => {
    const mask = (value: string | null): string | null =>
      value && (SECRET_SETTING.test(name) ? MASK : maskSecrets(value));
    return { name, from: mask(from), to: mask(to), needs_restart: restartOnly.has(name) };
  });
}
