import { restartOnlySettings } from '../postgres/settings-checks.ts';
import { formatSetting, type Setting } from '../spec/conf-text.ts';
import { explain, messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { AUTO_FILE, compareSettings, revertSettings } from './configuration.ts';
import type { Launched, Server } from './server.ts';

type Fallback = Pick<Launched, 'assignment' | 'autoSettings'>;

/** Restarts Postgres in place. If it will not start, throws its reason, after trying what it last started with. */
export async function restart(server: Server, signal: AbortSignal): Promise<void> {
  const fallbacks = await findFallbacks(server, signal);
  try {
    await relaunch(server, signal);
  } catch (error) {
    signal.throwIfAborted();
    log.error(`going back to the last working configuration: ${messageOf(error)}`);
    for (const fallback of fallbacks) {
      if (await startsWith(server, fallback, signal)) {
        throw explain('Postgres would not start, and runs on its last working configuration again', error);
      }
    }
    throw error;
  }
}

async function relaunch(server: Server, signal: AbortSignal): Promise<void> {
  const { storage, companions, assignment, spec } = server;
  await server.stop();
  if (storage.restartsFromScratch) {
    await companions.beforeEmptying(assignment);
    await storage.prepare(spec, signal);
    await companions.prepare(assignment, signal);
  }
  await server.launch(server.writeConfiguration(), signal);
  await storage.settle?.(server, spec, signal);
  if (storage.restartsFromScratch) storage.afterStart?.();
  companions.apply(assignment, signal);
}

/** First undo only what needed the restart, which keeps a storage move made since. Then undo everything. */
async function findFallbacks(server: Server, signal: AbortSignal): Promise<Fallback[]> {
  const { launched, spec } = server;
  if (!launched) return [];
  const names = await server.admin.observe(signal, restartOnlySettings).catch(() => undefined);
  if (!names) return [launched];
  const earlier = launched.assignment.spec;
  const baseSettings = revertSettings(spec.baseSettings, earlier.baseSettings, names);
  const settings = revertSettings(spec.settings, earlier.settings, names);
  const assignment = { ...server.assignment, spec: { ...spec, baseSettings, settings } };
  const autoSettings = revertSettings(server.readSettings(AUTO_FILE), launched.autoSettings, names);
  return [{ assignment, autoSettings }, launched];
}

async function startsWith(server: Server, fallback: Fallback, signal: AbortSignal): Promise<boolean> {
  try {
    server.assignment = fallback.assignment;
    writeAutoSettings(server, fallback.autoSettings);
    await relaunch(server, signal);
    server.storage.specChanged?.(server.spec);
    return true;
  } catch (error) {
    signal.throwIfAborted();
    log.error(messageOf(error));
    await server.stop();
    return false;
  }
}

function writeAutoSettings(server: Server, settings: Setting[]): void {
  const undone = compareSettings(server.readSettings(AUTO_FILE), settings);
  if (undone.length === 0) return;
  for (const { name, from } of undone) log.warn({ setting: name, value: from }, `undoing ALTER SYSTEM for ${name}`);
  server.dataDir.write(AUTO_FILE, [...settings.map(formatSetting), ''].join('\n'), { durable: true });
}
