import type { Assignment } from '../companions/companion.ts';
import { HOME_DATABASE } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import { objectionsToFiles, objectionsToText } from '../postgres/settings-checks.ts';
import { type Problem, refuseIfAny, shown } from '../spec/problems.ts';
import type { Circumstances } from '../storage/storage.ts';
import { messageOf } from '../system/errors.ts';
import { until, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { AUTO_FILE, compareSettings, type Configuration, MAIN_FILE } from './configuration.ts';
import type { Server } from './server.ts';

const RELOAD_TIMEOUT_MS = 30_000;
/** Postgres may be waiting for the very storage that the new settings move it to. */
export const STUCK_AFTER_MS = 3000;

/** Throws a `SpecError` with Postgres's objections. Changes nothing. */
export async function checkSettings(server: Server, { files }: Configuration, signal: AbortSignal): Promise<void> {
  if (server.dataDir.read(MAIN_FILE) === files[MAIN_FILE]) return;
  const objections = await objectionsToText(server.site, files[MAIN_FILE], signal);
  refuseIfAny(objections.map((message) => ({ path: 'cluster.settings', message })));
}

/** Resolves once Postgres has loaded the assignment's settings. If it objects to them, the old files are put back. */
export async function loadSettings(
  server: Server,
  assignment: Assignment,
  circumstances: Circumstances,
  signal: AbortSignal,
): Promise<void> {
  const changed = server.changedFiles(server.configurationFor(assignment, circumstances));
  if (changed.length > 0) await replaceFiles(server, changed, signal);
  server.assignment = assignment;
  server.circumstances = circumstances;
  server.admin.concurrency = assignment.spec.reconfigureConcurrency;
  server.storage.specChanged?.(assignment.spec);
  if (changed.length > 0) await reload(server, signal);
}

/** Takes back what was in force only for the catalog's sake. */
export async function endCatalogChange(
  server: Server,
  { releasesSubscribers }: { releasesSubscribers: boolean },
  signal: AbortSignal,
): Promise<void> {
  const holdsSubscribers = server.circumstances.holdsSubscribers && !releasesSubscribers;
  server.circumstances = { isChangingCatalog: false, holdsSubscribers };
  if (server.changedFiles(server.configurationFor(server.assignment)).length === 0) return;
  server.writeConfiguration();
  await reload(server, signal);
}

async function replaceFiles(server: Server, files: [string, string][], signal: AbortSignal): Promise<void> {
  const { dataDir } = server;
  const replaced = new Map<string, string | undefined>();
  try {
    for (const [name, content] of files) {
      const before = dataDir.read(name);
      dataDir.write(name, content);
      replaced.set(name, before);
    }
    refuseIfAny(await askForObjections(server, signal));
  } catch (error) {
    for (const [name, before] of replaced) {
      if (before === undefined) dataDir.remove(name);
      else dataDir.write(name, before);
    }
    throw error;
  }
}

async function askForObjections({ admin }: Server, signal: AbortSignal): Promise<Problem[]> {
  try {
    return await withDeadline('the check', STUCK_AFTER_MS, signal, (limit) =>
      admin.use(HOME_DATABASE, limit, objectionsToFiles),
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
  return compareSettings(settings, server.readSettings(AUTO_FILE)).flatMap(({ name, from, to }) => {
    if (from === null || to === null) return [];
    const message = `${AUTO_FILE} overrides ${name} with ${shown(to)}; run ALTER SYSTEM RESET ${name}`;
    return { path: 'cluster.settings', message };
  });
}
