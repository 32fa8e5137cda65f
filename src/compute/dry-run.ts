import { isDeepStrictEqual } from 'node:util';
import type { Plan, PlanStep, SettingChange } from '../api/operations.ts';
import type { Step } from '../catalog/types.ts';
import { restartOnlySettings } from '../postgres/settings-checks.ts';
import { type AgentOptions, DEFAULT_ADMIN } from '../spec/agent-options.ts';
import { formatProblem } from '../spec/problems.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import { isToBeAdopted } from '../storage/directory.ts';
import { maskSecrets, maskSetting } from '../telemetry/secrets.ts';
import { planFor, THOROUGHLY } from './apply-catalog.ts';
import { readIncluded } from './config-files.ts';
import { changedFiles, compareSettings, type Configuration, HBA_FILE } from './configuration.ts';
import { checkSameCompute } from './fixed-fields.ts';
import type { Instance } from './instance.ts';
import type { Server } from './server.ts';
import { checkConfiguration, overriddenSettings } from './settings.ts';

/** What `reconfigure` would do, with the same refusals. */
export async function dryRun(server: Server, next: ComputeConfig, signal: AbortSignal): Promise<Plan> {
  checkSameCompute(server.spec, next.spec);
  await server.companions.load(next);
  const configuration = server.configurationFor(next);
  const startWarnings = await checkConfiguration(server, configuration, signal);
  const catalog = await planFor(server, next, signal, THOROUGHLY);
  const warnings = [...overriddenSettings(server, configuration), ...startWarnings, ...catalog.warnings];
  return {
    steps: [...fileSteps(server, configuration), ...agentSteps(server.wanted, next), ...catalog.steps.map(shownStep)],
    settings: await settingChanges(server, configuration, signal),
    warnings: warnings.map(formatProblem).map(maskSecrets),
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

function stepWithoutSql(action: string, target: string, description: string): PlanStep {
  return { action, target, description: maskSecrets(description), database: null, sql: [] };
}

function fileSteps({ dataDir, loadedFiles }: Server, configuration: Configuration): PlanStep[] {
  const written = changedFiles(dataDir, configuration).map(([name, content]) => {
    const rules = name === HBA_FILE ? describeRuleChanges(dataDir.read(name) ?? '', content) : '';
    return stepWithoutSql('reload', name, `write ${name} and reload it${rules}`);
  });
  return [
    ...written,
    ...loadedFiles.changed().map((path) => stepWithoutSql('reload', path, `reload ${path}, which has changed`)),
  ];
}

function describeRuleChanges(before: string, after: string): string {
  const [old, next] = [before, after].map((text) => text.split('\n').filter((line) => /^[^#]/.test(line))) as [
    string[],
    string[],
  ];
  const changes = [
    ...next.filter((rule) => !old.includes(rule)).map((rule) => `add '${rule}'`),
    ...old.filter((rule) => !next.includes(rule)).map((rule) => `remove '${rule}'`),
  ];
  return `: ${changes.join(', ') || 'change the order of its rules'}`;
}

/** What the agent and its companions do by themselves, by the field that governs it. */
const AGENT_FIELDS: Record<string, (config: ComputeConfig) => unknown> = {
  pgbouncer_settings: ({ spec }) => spec.pgbouncerSettings,
  local_proxy_config: ({ spec }) => spec.localProxyConfig,
  tls: ({ tls }) => tls,
  logs_export_host: ({ spec }) => spec.logsExportHost,
  audit_log_level: ({ spec }) => spec.auditLevel,
  remote_extensions: ({ spec }) => spec.remoteExtensions,
  offload_lfc_interval_seconds: ({ spec }) => spec.offloadLfcIntervalSeconds,
  endpoint_storage_addr: ({ spec }) => spec.endpointStorageAddr,
  endpoint_storage_token: ({ spec }) => spec.endpointStorageToken,
  suspend_timeout_seconds: ({ spec }) => spec.suspendTimeoutSeconds,
  activity: ({ spec }) => spec.activity,
};

const KEPT_WHEN_LEFT_OUT = ['pgbouncer_settings', 'local_proxy_config'];

function agentSteps(current: ComputeConfig, next: ComputeConfig): PlanStep[] {
  const changed = Object.entries(AGENT_FIELDS).filter(([field, valueIn]) => {
    const staysAsItIs = valueIn(next) === undefined && KEPT_WHEN_LEFT_OUT.includes(field);
    return !staysAsItIs && !isDeepStrictEqual(valueIn(current), valueIn(next));
  });
  return changed.map(([field]) => stepWithoutSql('configure', field, `put the new ${field} in force`));
}

function shownStep({ action, target, description, database, sql }: Step): PlanStep {
  return { action, target, description, database, sql: sql.map(maskSecrets) };
}

async function settingChanges(server: Server, next: Configuration, signal: AbortSignal): Promise<SettingChange[]> {
  const differences = compareSettings(server.loadedFiles.settings(), readIncluded(server.dataDir, next).settings);
  if (differences.length === 0) return [];
  const restartOnly = await server.admin.observe(signal, restartOnlySettings);
  return differences.map(({ name, from, to }) => ({
    name,
    from: maskSetting(name, from),
    to: maskSetting(name, to),
    needs_restart: restartOnly.has(name),
  }));
}
