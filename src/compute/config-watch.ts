import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { watch } from 'chokidar';
import { readConfigBytes } from '../spec/parse.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';

/** A save is several events, and the file is whole only after the last. */
const SETTLE_MS = 100;

/**
 * Calls `onChange` when the file's content differs from the last seen. It watches directories, not the file: editors
 * replace the file, and Kubernetes swaps a link beside it.
 */
export function watchConfigFile(path: string, firstContent: Buffer | undefined, onChange: () => void): () => void {
  let seen = firstContent;
  let timer: NodeJS.Timeout | undefined;
  const compare = (): void => {
    timer = undefined;
    const content = contentOf(path);
    const isSame = content && seen ? content.equals(seen) : content === seen;
    seen = content;
    if (!isSame) onChange();
  };
  // Not put off by later events: a busy neighbour in the directory would put it off for ever.
  const compareSoon = (): void => void (timer ??= setTimeout(compare, SETTLE_MS));

  const watcher = watch(directoriesOf(path), {
    depth: 0,
    followSymlinks: false,
    ignoreInitial: true,
    // The directory's own events tell of every file in it.
    ignored: (_, stats) => stats !== undefined && !stats.isDirectory(),
  })
    .on('raw', compareSoon)
    .on('ready', compareSoon)
    .on('error', (error) => log.warn(`cannot watch ${path}: ${messageOf(error)}`));
  return () => {
    clearTimeout(timer);
    void watcher.close();
  };
}

function directoriesOf(path: string): string[] {
  try {
    return [...new Set([realpathSync(dirname(resolve(path))), dirname(realpathSync(path))])];
  } catch {
    return [dirname(resolve(path))];
  }
}

function contentOf(path: string): Buffer | undefined {
  try {
    return readConfigBytes(path);
  } catch {
    return undefined;
  }
}
