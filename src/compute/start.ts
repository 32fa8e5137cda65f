import type { ActivityMonitor, FirstCheck } from '../activity/monitor.ts';
import { withMaintenanceDatabase } from '../postgres/maintenance-database.ts';
import { messageOf } from '../system/errors.ts';
import { sleep } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { applyCatalog, planFor } from './apply-catalog.ts';
import type { Server } from './server.ts';

/** About as long as a client's first query takes on Neon storage, where every other backend slows it down. */
const FIRST_CLIENT_MS = 100;

/** From a spec to a Postgres that is ready for clients. */
export async function start(server: Server, monitor: ActivityMonitor, signal: AbortSignal): Promise<void> {
  const { metrics } = server;
  const applySpec = async (): Promise<void> => {
    if (!server.spec.managesCatalog) return;
    const { admin, configuration } = server;
    configuration.beginCatalogChange({ liftsSizeLimit: true, hasDeltas: server.spec.deltas.length > 0 });
    await admin.duringStart(async () => {
      const plan = await withMaintenanceDatabase(admin, signal, () => planFor(server, server.wanted, signal));
      await applyCatalog(server, plan, signal);
    });
  };

  await startPostgres(server, signal);
  await metrics.phase('config_ms', () =>
    Promise.all([applySpec(), monitor.begin(server, signal, firstCheckOf(server))]),
  );
  if (server.argsDisableSubscribers) await metrics.phase('start_postgres_ms', () => server.relaunch(signal));
  signal.throwIfAborted();
}

function firstCheckOf({ mode, spec }: Server): FirstCheck {
  // Where a connection is slow, the client that the compute was started for gets the first.
  if (mode.hasRemotePages) return 'in its usual turn';
  return spec.managesCatalog ? 'at once, in the session for work' : 'at once';
}

/** Every check and repair that the data directory needs, and then Postgres. A restart goes through it too. */
export async function startPostgres(server: Server, signal: AbortSignal): Promise<void> {
  const { instance, options, metrics, mode, companions, wanted } = server;
  const { spec } = wanted;
  const phase = metrics.phase.bind(metrics);
  const isFirst = server.configuration.lastStart === undefined;

  signal.throwIfAborted();
  await phase('prepare_ms', () => mode.check(spec));
  await phase('prepare_ms', () => instance.prepareDirectories(options, signal));
  await phase('companions_ms', () => companions.load(wanted));
  if (isFirst) await phase('companions_ms', () => companions.prepareMachine(wanted, signal));
  await mode.prepare(spec, signal);
  await phase('companions_ms', () => companions.prepare(wanted, signal));
  await mode.start(server, spec, signal);
}

/** What was put off to keep the start short. Nothing waits for it. */
export function afterStart(server: Server, signal: AbortSignal): void {
  server.mode.maintain(server.spec);
  server.companions.apply(server.wanted, signal);
  migrateInBackground(server, signal);
}

/** Bookkeeping that a client need not wait for. A failure is tried again at the next start. */
export function migrateInBackground(server: Server, signal: AbortSignal): void {
  const profile = server.catalogProfile();
  const { admin, spec } = server;
  if (profile.flavour !== 'neon' || spec.mode.kind !== 'primary') return;
  // Applying the catalog has updated the extension. Without that, it still has to match its library.
  const work = async (): Promise<void> => {
    await sleep(FIRST_CLIENT_MS, signal);
    if (spec.managesCatalog)
      await (await import('../catalog/migrations.ts')).migrate(admin, profile, signal, spec.roles);
    else await (await import('../catalog/update-neon-extension.ts')).updateNeonExtension(admin, signal);
  };
  work().catch((error: unknown) => {
    if (!signal.aborted) log.warn(`the catalog migrations are left for the next start: ${messageOf(error)}`);
  });
}
