import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { decompress } from '../../system/decompress.ts';
import { createPassableDirectory } from '../../system/directories.ts';
import { PermanentError } from '../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../system/files.ts';
import { containedPath, type TarEntry, TarParser } from '../../system/tar.ts';

const MOST_BYTES = 1 << 30;
const MOST_ENTRIES = 20_000;

/** For each directory of the archive that is wanted, where its content goes. */
export type Places = Record<string, string>;

/** Unpacks beside the destination, and moves files into place only once the whole archive has proved sound. */
export async function installArchive(
  source: AsyncIterable<Uint8Array>,
  places: Places,
  signal: AbortSignal,
): Promise<void> {
  const staging = new Staging(places);
  const parser = new TarParser();
  let bytes = 0;
  try {
    for await (const chunk of decompress(source)) {
      signal.throwIfAborted();
      checkSize((bytes += chunk.length));
      for (const event of parser.push(chunk)) {
        if (event.kind === 'entry') staging.begin(event.entry);
        else if (event.kind === 'data') staging.write(event.bytes);
        else staging.end();
      }
    }
    parser.end();
    staging.moveIntoPlace();
  } finally {
    staging.discard();
  }
}

function checkSize(bytes: number): void {
  if (bytes > MOST_BYTES) throw new PermanentError(`the archive expands to more than ${MOST_BYTES >> 30} GiB`);
}

/** Files are staged flat, under numbers, so no entry can be written through a link that an earlier one made. */
class Staging {
  readonly #places: Places;
  /** By place, so that each is on the file system of its destination. */
  readonly #directories = new Map<string, string>();
  readonly #staged = new Map<string, { temporary: string; destination: string }>();
  #entries = 0;
  #bytes = 0;
  #fd: number | undefined;

  constructor(places: Places) {
    this.#places = places;
  }

  begin({ type, path, linkTarget, mode, size }: TarEntry): void {
    if (++this.#entries > MOST_ENTRIES) throw new PermanentError(`the archive has more than ${MOST_ENTRIES} entries`);
    checkSize((this.#bytes += size));
    const [prefix, place] = Object.entries(this.#places).find(([wanted]) => path.startsWith(`${wanted}/`)) ?? [];
    if (prefix === undefined || place === undefined || type === 'directory') return;

    const temporary = join(this.#directoryIn(place), String(this.#entries));
    if (type === 'file') {
      this.#fd = fs.openSync(temporary, 'wx');
      fs.fchmodSync(this.#fd, mode & 0o100 ? 0o755 : 0o644);
    } else if (type === 'symlink') {
      const sibling = linkTarget.replace(/^\.\//, '');
      if (sibling !== basename(sibling) || /^\.{0,2}$/.test(sibling)) throw strayLink(path);
      fs.symlinkSync(sibling, temporary);
    } else {
      const original = this.#staged.get(containedPath(linkTarget));
      if (!original) throw strayLink(path);
      fs.linkSync(original.temporary, temporary);
    }
    this.#staged.set(path, { temporary, destination: join(place, path.slice(prefix.length)) });
  }

  write(bytes: Buffer): void {
    if (this.#fd !== undefined) fs.writeFileSync(this.#fd, bytes);
  }

  end(): void {
    if (this.#fd !== undefined) fs.closeSync(this.#fd);
    this.#fd = undefined;
  }

  /** By renaming, so a backend that has the old library mapped keeps it. */
  moveIntoPlace(): void {
    if (this.#staged.size === 0) {
      throw new PermanentError(`the archive has nothing in ${Object.keys(this.#places).join(' or ')}`);
    }
    for (const { temporary, destination } of this.#staged.values()) {
      createPassableDirectory(dirname(destination));
      fs.renameSync(temporary, destination);
    }
  }

  discard(): void {
    this.end();
    for (const directory of this.#directories.values()) fs.rmSync(directory, { recursive: true, force: true });
  }

  #directoryIn(place: string): string {
    const directory = this.#directories.get(place) ?? fs.mkdtempSync(join(place, TEMPORARY_SUFFIX));
    this.#directories.set(place, directory);
    return directory;
  }
}

function strayLink(path: string): Error {
  return new PermanentError(`the archive's link ${JSON.stringify(path)} does not lead to a file beside it`);
}
