import { renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Script } from 'node:vm';
import { createPassableDirectory, isWritable, stateDirectory } from '../system/directories.ts';
import { currentUid } from '../system/os-user.ts';
import { readIntoSharedBuffer } from './read-buffer.ts';

/** The file begins with the kinds of start, padded to this. V8's data follows. */
const HEADER_BYTES = 512;
/** V8 drops the code of functions that have long been idle, as in an agent that waited hours for its spec. */
const LEAST_SHARE_KEPT = 0.95;

export interface CodeCache {
  data: Buffer;
  /** A cache holds only the functions that had run when it was made. It has those of these kinds of start. */
  starts: string[];
}

/** V8's code cache of one bundle, beside it or, for a user who may not write there, in the state directory. */
export class CodeCacheFile {
  readonly #name: string;
  readonly #installation: string;
  readonly #directory: string;

  constructor(installation: string, name: string) {
    this.#name = name;
    this.#installation = installation;
    this.#directory = isWritable(installation) ? installation : (directoryInState() ?? installation);
  }

  /** The data lasts until the next file is read. */
  read(): CodeCache | undefined {
    try {
      const own = join(this.#directory, this.#name);
      const isOwnUsable = this.#directory === this.#installation || isOnlyOurs(own);
      const bytes = readIntoSharedBuffer(isOwnUsable ? own : join(this.#installation, this.#name));
      const starts = bytes.toString('latin1', 0, HEADER_BYTES).split(' ').filter(Boolean);
      return { data: bytes.subarray(HEADER_BYTES), starts };
    } catch {
      return undefined;
    }
  }

  /** `bytesBefore` is the size of the data that the script was loaded with. A failure only costs speed. */
  write(script: Script, starts: string[], bytesBefore: number): void {
    const path = join(this.#directory, this.#name);
    const unfinished = `${path}.${process.pid}`;
    try {
      createPassableDirectory(this.#directory);
      const data = script.createCachedData();
      if (data.length < bytesBefore * LEAST_SHARE_KEPT) return;
      const header = Buffer.alloc(HEADER_BYTES, ' ');
      header.write(starts.join(' '));
      try {
        // V8 does not check a cache's content, so a power cut must not leave half of one.
        writeFileSync(unfinished, Buffer.concat([header, data]), { flush: true, flag: 'wx', mode: 0o644 });
        renameSync(unfinished, path);
      } finally {
        rmSync(unfinished, { force: true });
      }
    } catch {
      return;
    }
  }
}

/** Undefined for a user who has no home. */
function directoryInState(): string | undefined {
  try {
    return join(stateDirectory(), 'code-cache');
  } catch {
    return undefined;
  }
}

/** A cache is code, and the state directory may be on a volume that Postgres's user can write. */
function isOnlyOurs(path: string): boolean {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    return stats?.uid === currentUid() && (stats.mode & 0o022) === 0;
  } catch {
    return false;
  }
}
