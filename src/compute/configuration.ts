import type { CompanionNeeds } from '../companions/companion.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import { formatSetting, listItems, parseConfText, type Setting, settingsOf, settingValue } from '../spec/conf-text.ts';
import type { Spec } from '../spec/spec.ts';
import type { ModeConfiguration } from '../storage/run-mode.ts';

export const MAIN_FILE = 'postgresql.conf';
export const AUTO_FILE = 'postgresql.auto.conf';
export const HBA_FILE = 'pg_hba.conf';
const HEADER = '# Written by compute-agent. Edits are lost: change cluster.settings in the spec.';

/** Everything that Postgres reads from its data directory about how to run. */
export interface Configuration {
  /** The lines of postgresql.conf. Later ones win. */
  settings: Setting[];
  /** Contents by file name. */
  files: Record<string, string> & { [MAIN_FILE]: string };
}

export interface ConfigurationSources {
  spec: Spec;
  mode: ModeConfiguration;
  companions: CompanionNeeds;
  /** The port of `--connstr`. */
  defaultPort: string | undefined;
}

export function composeConfiguration({ spec, mode, companions, defaultPort }: ConfigurationSources): Configuration {
  const chosen = [
    ...mode.defaults,
    ...settingsOf({ port: defaultPort }),
    ...spec.baseSettings,
    ...mode.derived,
    ...companions.settings,
    ...spec.settings,
  ];
  const settings = [
    ...chosen,
    ...addedLibraries(chosen, companions.libraries),
    ...companions.overrides,
    ...mode.overrides,
  ];
  const text = [HEADER, ...settings.map(formatSetting), ''].join('\n');
  return { settings, files: { ...mode.files, [MAIN_FILE]: text } };
}

/** The files that differ from those on disk. */
export function changedFiles(dataDir: DataDir, { files }: Configuration): [name: string, content: string][] {
  return Object.entries(files).filter(([name, content]) => dataDir.read(name) !== content);
}

/** The settings in a file of the data directory. None if it cannot be read: Postgres will say why. */
export function readSettings(dataDir: DataDir, file: string): Setting[] {
  try {
    return parseConfText(dataDir.read(file) ?? '');
  } catch {
    return [];
  }
}

export function preloadedLibraries(settings: readonly Setting[]): string[] {
  return listItems(settingValue(settings, 'shared_preload_libraries'));
}

function addedLibraries(settings: Setting[], needed: string[]): Setting[] {
  const missing = [...new Set(needed)].filter((library) => !preloadedLibraries(settings).includes(library));
  if (missing.length === 0) return [];
  const present = settingValue(settings, 'shared_preload_libraries')?.trim();
  return settingsOf({ shared_preload_libraries: [...(present ? [present] : []), ...missing].join(',') });
}

export interface SettingDifference {
  name: string;
  from: string | null;
  to: string | null;
}

/** Compares the values in force, so a line that a later one overrides is no change. */
export function compareSettings(before: readonly Setting[], after: readonly Setting[]): SettingDifference[] {
  const from = new Map(before.map(({ name, value }) => [name, value]));
  const to = new Map(after.map(({ name, value }) => [name, value]));
  return [...new Set([...to.keys(), ...from.keys()])]
    .filter((name) => from.get(name) !== to.get(name))
    .map((name) => ({ name, from: from.get(name) ?? null, to: to.get(name) ?? null }));
}

/** `current`, with the named settings as they were in `earlier`. */
export function revertSettings(current: Setting[], earlier: Setting[], names: ReadonlySet<string>): Setting[] {
  return [...current.filter(({ name }) => !names.has(name)), ...earlier.filter(({ name }) => names.has(name))];
}
