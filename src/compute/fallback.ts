import { postgresEnvironment } from '../postgres/environment.ts';
import type { Setting } from '../spec/conf-text.ts';
import { runProgram } from '../system/programs.ts';
import { maskSetting } from '../telemetry/secrets.ts';
import { type ChosenSettings, type Fallback, type LastStart, withFallback } from './configuration-state.ts';
import { AUTO_FILE, compareSettings, readSettings, revertSettings } from './configuration.ts';
import type { Server } from './server.ts';

/** These say where the data is, which mode it runs in and when a commit is safe. Going back could lose some. */
const NEVER_REVERTED = new RegExp(
  '^(neon\\.(pageserver_connstring|stripe_size|safekeepers|tenant_id|timeline_id|compute_mode)|' +
    'synchronous_(standby_names|commit)|archive_command|primary_(conninfo|slot_name)|restore_command|recovery_target.*)$',
);

const DESCRIBE_TIMEOUT_MS = 10_000;

export interface FallbackToTry {
  fallback: Fallback;
  /** postgresql.auto.conf, with the same settings reverted. */
  autoSettings: Setting[];
}

/** From the smallest to the largest: the settings that need a restart, those of TLS as well, and then all. */
export async function fallbacksToTry(
  server: Server,
  lastStart: LastStart,
  signal: AbortSignal,
): Promise<FallbackToTry[]> {
  const restartOnly = await restartOnlySettings(server, signal);
  const wanted = server.chosenBy(server.wanted);
  const wantedAuto = readSettings(server.dataDir, AUTO_FILE);
  const all = [...settingsIn(wanted), ...settingsIn(lastStart.chosen), ...wantedAuto, ...lastStart.autoSettings]
    .map(({ name }) => name)
    .concat('shared_preload_libraries')
    .filter((name) => !NEVER_REVERTED.test(name));
  const choices = [
    all.filter((name) => restartOnly.has(name)),
    all.filter((name) => restartOnly.has(name) || name.startsWith('ssl')),
    all,
  ];

  let mostReverted = 0;
  return choices.flatMap((choice) => {
    const reverting = { names: new Set(choice), earlier: lastStart.chosen };
    const autoSettings = revertSettings(wantedAuto, lastStart.autoSettings, reverting.names);
    const differences = compareSettings(settingsInForce(wanted), settingsInForce(withFallback(wanted, reverting))).map(
      ({ name, from, to }) => ({ name, wanted: maskSetting(name, from), applied: maskSetting(name, to) }),
    );
    const reverted = differences.length + compareSettings(wantedAuto, autoSettings).length;
    // The same settings as in the try before would only fail again.
    if (reverted === mostReverted) return [];
    mostReverted = reverted;
    return { fallback: { ...reverting, differences }, autoSettings };
  });

  function settingsInForce(chosen: ChosenSettings): Setting[] {
    return server.compose(chosen).settings;
  }
}

/** Asked of the program, since no server is running. It knows no extension's settings, which the last try covers. */
async function restartOnlySettings({ instance }: Server, signal: AbortSignal): Promise<Set<string>> {
  const { installation, dataDir } = instance;
  const launch = {
    program: installation.postgres,
    args: ['--describe-config'],
    user: dataDir.owner,
    env: postgresEnvironment(),
  };
  const described = await runProgram(launch, DESCRIBE_TIMEOUT_MS, signal).catch(() => undefined);
  return new Set(described?.stdout.toLowerCase().match(/^\w+(?=\tpostmaster\t)/gm));
}

function settingsIn({ spec, companions }: ChosenSettings): Setting[] {
  return [...spec.baseSettings, ...spec.settings, ...companions.settings, ...companions.overrides];
}
