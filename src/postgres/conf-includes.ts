import { dirname, resolve } from 'node:path';
import type { Setting } from '../spec/conf-text.ts';

/** Postgres's own limit. */
const DEEPEST_INCLUDE = 10;

export interface ConfReader {
  settingsIn(path: string, isOptional: boolean): Setting[];
  /** The absolute paths of a directory's entries, sorted and without hidden ones. */
  filesIn(directory: string): string[];
}

/** Replaces each include directive by what it includes. `directory` holds the file that the settings came from. */
export function expandIncludes(
  settings: Setting[],
  directory: string,
  reader: ConfReader,
  includers: string[] = [],
): Setting[] {
  return settings.flatMap((setting) => {
    if (!/^include(_dir|_if_exists)?$/.test(setting.name)) return setting;
    const named = resolve(directory, setting.value);
    const paths =
      setting.name === 'include_dir' ? reader.filesIn(named).filter((path) => path.endsWith('.conf')) : [named];
    return paths
      .filter((path) => includers.length < DEEPEST_INCLUDE && !includers.includes(path))
      .flatMap((path) => {
        const included = reader.settingsIn(path, setting.name === 'include_if_exists');
        return expandIncludes(included, dirname(path), reader, [...includers, path]);
      });
  });
}
