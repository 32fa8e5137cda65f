import { formatSetting, type Setting } from '../spec/conf-text.ts';
import { explain, messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { maskSetting } from '../telemetry/secrets.ts';
import { repairDrift } from './apply-catalog.ts';
import { AUTO_FILE, compareSettings, readSettings } from './configuration.ts';
import { fallbacksToTry } from './fallback.ts';
import type { Server } from './server.ts';
import { afterStart, startPostgres } from './start.ts';

/** Restarts Postgres in place, with the checks and repairs of a start. */
export async function restart(server: Server, signal: AbortSignal): Promise<void> {
  // What a start would refuse is refused while Postgres still runs.
  await server.mode.check(server.spec);
  await server.stop();
  await startOrFallBack(server, signal);
  if (!server.spec.managesCatalog || server.configuration.hasUnfinishedDeltas) return;
  await server.admin.duringStart(() => repairDrift(server, signal));
}

/** Starts with the wanted settings. If Postgres will not, throws its reason, after trying those of its last start. */
export async function startOrFallBack(server: Server, signal: AbortSignal): Promise<void> {
  const { lastStart } = server.configuration;
  server.configuration.useFallback(undefined);
  const failure = await tryToStart(server, signal);
  if (!failure) return;

  const wantedAutoSettings = readSettings(server.dataDir, AUTO_FILE);
  for (const { fallback, autoSettings } of lastStart ? await fallbacksToTry(server, lastStart, signal) : []) {
    log.warn(
      { settings: fallback.differences.map(({ name }) => name).join() },
      'trying the settings of the last start',
    );
    server.configuration.useFallback(fallback);
    writeAutoSettings(server, autoSettings);
    if (await tryToStart(server, signal)) continue;
    for (const { name, from } of compareSettings(wantedAutoSettings, autoSettings)) {
      log.warn({ setting: name, value: maskSetting(name, from) }, `undid ALTER SYSTEM for ${name}`);
    }
    throw explain('Postgres would not start, and runs on its last working configuration again', failure.error);
  }
  // No setting was the cause, so none is lost.
  server.configuration.useFallback(undefined);
  writeAutoSettings(server, wantedAutoSettings);
  throw failure.error;
}

async function tryToStart(server: Server, signal: AbortSignal): Promise<{ error: unknown } | undefined> {
  try {
    await startPostgres(server, signal);
    afterStart(server, signal);
    return undefined;
  } catch (error) {
    signal.throwIfAborted();
    log.error(messageOf(error));
    await server.stop();
    return { error };
  }
}

function writeAutoSettings({ dataDir }: Server, settings: Setting[]): void {
  if (compareSettings(readSettings(dataDir, AUTO_FILE), settings).length === 0) return;
  dataDir.write(AUTO_FILE, [...settings.map(formatSetting), ''].join('\n'), { durable: true });
}
