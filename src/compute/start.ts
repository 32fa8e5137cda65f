import type { ActivityMonitor } from '../activity/monitor.ts';
import { executePlan } from '../catalog/execute.ts';
import { planCatalog } from '../catalog/plan.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import { formatProblem } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import type { Server } from './server.ts';
import { endCatalogChange } from './settings.ts';

export interface StartContext {
  options: AgentOptions;
  metrics: StartMetrics;
  monitor: ActivityMonitor;
}

/** From a spec to a Postgres that is ready for clients. */
export async function start(server: Server, context: StartContext, signal: AbortSignal): Promise<void> {
  const { site, storage, companions, assignment, spec } = server;
  const { options, metrics, monitor } = context;
  const phase = metrics.phase.bind(metrics);
  const holdArgs = spec.managesCatalog && spec.dropSubscriptionsBeforeStart ? storage.argsToHoldSubscribers : undefined;

  signal.throwIfAborted();
  await phase('prepare_ms', () => storage.check(spec));
  await phase('prepare_ms', () => site.moveIn(options.stopTimeoutMs, signal));
  await phase('companions_ms', () => companions.load(assignment));
  await phase('companions_ms', () => companions.prepareMachine(assignment, signal));
  await storage.prepare(spec, signal);
  await phase('companions_ms', () => companions.prepare(assignment, signal));
  const configuration = await phase('write_config_ms', () => server.writeConfiguration());
  await phase('start_postgres_ms', () => server.launch(configuration, signal, holdArgs));
  await phase('recovery_ms', () => storage.settle?.(server, spec, signal));
  await phase('config_ms', () => Promise.all([monitor.begin(server, signal), applyCatalog(server, signal)]));
  if (holdArgs) await phase('start_postgres_ms', () => server.restart(signal));
  signal.throwIfAborted();
}

async function applyCatalog(server: Server, signal: AbortSignal): Promise<void> {
  if (!server.spec.managesCatalog) return;
  const plan = await planCatalog(server.admin, server.spec, server.catalogProfile(), signal);
  for (const warning of plan.warnings) log.warn(formatProblem(warning));
  await executePlan(server.admin, plan, signal);
  await endCatalogChange(server, { releasesSubscribers: true }, signal);
}

/** What was put off to keep the start short. Nothing waits for it. */
export function afterStart(server: Server, signal: AbortSignal): void {
  server.storage.afterStart?.();
  server.companions.apply(server.assignment, signal);
  migrateInBackground(server, signal);
}

/** Bookkeeping that a client need not wait for. A failure is tried again at the next start. */
export function migrateInBackground(server: Server, signal: AbortSignal): void {
  const profile = server.catalogProfile();
  if (profile.flavour !== 'neon' || !server.spec.managesCatalog) return;
  import('../catalog/migrations.ts')
    .then(({ migrate }) => migrate(server.admin, profile, signal, server.spec.roles))
    .catch((error: unknown) => {
      if (!signal.aborted) log.error(`the catalog migrations failed: ${messageOf(error)}`);
    });
}
