import { MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import { objectionsToFiles, objectionsToText } from '../postgres/settings-checks.ts';
import { type Problem, refuseIfAny, shown } from '../spec/problems.ts';
import { messageOf } from '../system/errors.ts';
import { settlesWithin, until, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import {
  AUTO_FILE,
  changedFiles,
  compareSettings,
  type Configuration,
  MAIN_FILE,
  readSettings,
} from './configuration.ts';
import type { Server } from './server.ts';

const RELOAD_TIMEOUT_MS = 30_000;
/** Postgres may be waiting for the very storage that the new settings move it to. */
export const STUCK_AFTER_MS = 3000;

/** How long an answer waits for a query that may hang until a pageserver is back. */
export const REMOTE_PAGES_WAIT_MS = 500;

/**
 * Throws a `SpecError` with Postgres's objections, and gives its objections to a later start. Leaves the files as they
 * were. Without `asksServer`, the running server is not asked.
 */
export async function checkConfiguration(
  server: Server,
  next: Configuration,
  signal: AbortSignal,
  { asksServer = true } = {},
): Promise<Problem[]> {
  const changed = changedFiles(server.dataDir, next);
  const includesChanged = server.loadedFiles.changed().length > 0;
  if (changed.length === 0 && !includesChanged) return server.loadedFiles.startWarnings;
  if (includesChanged || changed.some(([name]) => name === MAIN_FILE)) {
    const objections = await objectionsToText(server.instance, next.files[MAIN_FILE], signal);
    refuseIfAny(objections.map((message) => ({ path: 'cluster.settings', message })));
  }
  if (!asksServer) return [];
  refuseIfAny(await objectionsOfRunningServer(server, changed, signal));
  const { warningsForNextStart } = await import('./next-start.ts');
  return warningsForNextStart(server, next, signal).catch((error: unknown) => {
    signal.throwIfAborted();
    return [
      { path: 'cluster.settings', message: `could not check that Postgres would start again: ${messageOf(error)}` },
    ];
  });
}

/** Writes what is to be applied, and resolves once Postgres has loaded it and whatever else it reads at a reload. */
export async function loadConfiguration(server: Server, signal: AbortSignal): Promise<void> {
  if (!server.writeConfiguration() && server.loadedFiles.changed().length === 0) return;
  const reloaded = reload(server, signal);
  // The signal has been sent, and only Postgres's word is missing.
  await (server.mode.hasRemotePages ? settlesWithin(REMOTE_PAGES_WAIT_MS, reloaded) : reloaded);
}

/** Postgres can check only the files that it would load, so the new ones stand in their place for a moment. */
async function objectionsOfRunningServer(
  server: Server,
  files: [string, string][],
  signal: AbortSignal,
): Promise<Problem[]> {
  const { dataDir } = server;
  const replaced = new Map<string, string | undefined>();
  try {
    for (const [name, content] of files) {
      const before = dataDir.read(name);
      dataDir.write(name, content);
      replaced.set(name, before);
    }
    return await askForObjections(server, signal);
  } finally {
    for (const [name, before] of replaced) {
      if (before === undefined) dataDir.remove(name);
      else dataDir.write(name, before);
    }
  }
}

async function askForObjections({ admin }: Server, signal: AbortSignal): Promise<Problem[]> {
  try {
    return await withDeadline('the check', STUCK_AFTER_MS, signal, (limit) =>
      admin.use(MAINTENANCE_DATABASE, limit, objectionsToFiles),
    );
  } catch (error) {
    signal.throwIfAborted();
    log.warn(`the running Postgres could not check the new settings: ${messageOf(error)}`);
    return [];
  }
}

/** The postmaster loads the files before it tells its backends to, so a backend's word covers both. */
async function reload(server: Server, signal: AbortSignal): Promise<void> {
  const askedAt = Date.now() / 1000;
  server.reload();
  const hasReloaded = async (session: Session): Promise<boolean> =>
    (await session.one<{ at: number }>(`SELECT date_part('epoch', pg_conf_load_time()) AS at`)).at >= askedAt;
  await withDeadline('waiting for Postgres to load its settings', RELOAD_TIMEOUT_MS, signal, (limit) =>
    until(() => server.admin.observe(limit, hasReloaded), limit),
  );
}

/** ALTER SYSTEM outranks the spec, which would otherwise go unnoticed. */
export function overriddenSettings(server: Server, { settings }: Configuration): Problem[] {
  return compareSettings(settings, readSettings(server.dataDir, AUTO_FILE)).flatMap(({ name, from, to }) => {
    if (from === null || to === null) return [];
    const message = `${AUTO_FILE} overrides ${name} with ${shown(to)}; run ALTER SYSTEM RESET ${name}`;
    return { path: 'cluster.settings', message };
  });
}
