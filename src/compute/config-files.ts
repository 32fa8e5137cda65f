import { readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expandIncludes } from '../postgres/conf-includes.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import { parseConfText, type Setting, settingValue } from '../spec/conf-text.ts';
import type { Problem } from '../spec/problems.ts';
import { AUTO_FILE, type Configuration, HBA_FILE, MAIN_FILE, readSettings } from './configuration.ts';

const LARGEST_FILE = 16 << 20;
/** With their defaults. */
const TLS_FILE_SETTINGS = {
  ssl_cert_file: 'server.crt',
  ssl_key_file: 'server.key',
  ssl_ca_file: '',
  ssl_crl_file: '',
  ssl_crl_dir: '',
  ssl_dh_params_file: '',
};

/** Content by absolute path. For a directory it is the names in it, and undefined for what cannot be read. */
type Contents = Map<string, string | undefined>;

/** What Postgres reads at a reload besides the files that the agent writes. */
export interface Included {
  contents: Contents;
  /** postgresql.conf, with each include directive replaced by what it includes. */
  settings: Setting[];
  autoSettings: Setting[];
}

/** Remembers what Postgres last loaded from files that others write: includes, `@` lists and certificates. */
export class LoadedFiles {
  /** Why Postgres would not start with these files. */
  startWarnings: Problem[] = [];
  /** The settings in force when Postgres was started, with their includes. */
  atStart: Setting[] = [];
  /** How often Postgres has been started or told to reload. */
  loads = 0;
  readonly #dataDir: DataDir;
  #contents: Contents = new Map();

  constructor(dataDir: DataDir) {
    this.#dataDir = dataDir;
  }

  /** Call as Postgres is started. */
  noteStart(): void {
    const { contents, settings, autoSettings } = readIncluded(this.#dataDir, this.#onDisk());
    this.#contents = contents;
    this.atStart = [...settings, ...autoSettings];
    this.startWarnings = [];
    this.loads++;
  }

  /** Call before Postgres is told to reload: a file that changes in between is then loaded once too often. */
  noteReload(): void {
    this.#contents = readIncluded(this.#dataDir, this.#onDisk()).contents;
    this.loads++;
  }

  /** The paths whose content is no longer what Postgres loaded. */
  changed(): string[] {
    return [...this.#contents].filter(([path, content]) => contentOf(path) !== content).map(([path]) => path);
  }

  /** postgresql.conf, with its includes as they were when Postgres loaded them. */
  settings(): Setting[] {
    return readIncluded(this.#dataDir, this.#onDisk(), new Map(this.#contents)).settings;
  }

  #onDisk(): Configuration {
    const files = { [MAIN_FILE]: '', [HBA_FILE]: this.#dataDir.read(HBA_FILE) ?? '' };
    return { settings: readSettings(this.#dataDir, MAIN_FILE), files };
  }
}

/** Follows a configuration to all that it names. Paths that are in `contents` already are not read again. */
export function readIncluded(dataDir: DataDir, configuration: Configuration, contents: Contents = new Map()): Included {
  const read = (path: string): string => {
    if (!contents.has(path)) contents.set(path, contentOf(path));
    return contents.get(path) ?? '';
  };
  const filesIn = (directory: string): string[] =>
    read(directory)
      .split('\n')
      .filter((name) => name !== '' && !name.startsWith('.'))
      .map((name) => join(directory, name));

  const readLists = (text: string, directory: string): void => {
    for (const [, name = ''] of text.matchAll(/(?:^|[\s,])@((?:"[^"\n]*"|[^\s,"#])+)/g)) {
      const path = resolve(directory, name.replaceAll('"', ''));
      if (!contents.has(path)) readLists(read(path), dirname(path));
    }
  };

  const settings = expandIncludes(configuration.settings, dataDir.path, {
    settingsIn: (path) => settingsIn(read(path)),
    filesIn,
  });
  const autoSettings = settingsIn(read(dataDir.file(AUTO_FILE)));
  readLists(configuration.files[HBA_FILE] ?? '', dataDir.path);
  for (const { name, value: path } of tlsFiles(dataDir, [...settings, ...autoSettings])) {
    if (name === 'ssl_crl_dir') filesIn(path).forEach(read);
    else read(path);
  }
  return { contents, settings, autoSettings };
}

/** The settings that name files for TLS, as absolute paths. None while it is off. */
export function tlsFiles(dataDir: DataDir, settings: Setting[]): Setting[] {
  if (!isOn(settingValue(settings, 'ssl'))) return [];
  return Object.entries(TLS_FILE_SETTINGS).flatMap(([name, usual]) => {
    const path = settingValue(settings, name) ?? usual;
    return path === '' ? [] : { name, value: resolve(dataDir.path, path) };
  });
}

/** Postgres takes any unambiguous start of its words for true. */
export function isOn(value: string | undefined): boolean {
  return /^(on$|[ty1])/i.test(value ?? '');
}

function contentOf(path: string): string | undefined {
  try {
    const stats = statSync(path);
    if (stats.isDirectory()) return readdirSync(path).sort().join('\n');
    return stats.isFile() && stats.size <= LARGEST_FILE ? readFileSync(path, 'utf8') : undefined;
  } catch {
    return undefined;
  }
}

/** Postgres itself says what is wrong with a file. */
function settingsIn(text: string): Setting[] {
  try {
    return parseConfText(text);
  } catch {
    return [];
  }
}
