import { closeSync, writeSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { decompress } from '../../system/decompress.ts';
import { codeOf, messageOf, PermanentError } from '../../system/errors.ts';
import type { OsUser } from '../../system/os-user.ts';
import { type TarEntry, type TarEvent, TarParser } from '../../system/tar.ts';
import { abortable } from '../../system/time.ts';
import { LargeFile } from './large-file.ts';
import { syncPaths } from './sync.ts';
import { Tree } from './tree.ts';

/** Smaller files are written by blocking calls, which cost a fraction of a trip to another thread. */
const LARGE_FILE_BYTES = 1 << 20;
/** How long those calls may keep requests waiting. */
const TIME_SLICE_MS = 4;
const MOST_UNSYNCED_FILES = 16_384;

export interface UnpackOptions {
  /** An existing directory. */
  into: string;
  owner?: OsUser | undefined;
  /** Have everything on the disk before returning. */
  durable?: boolean;
  /** Asked with each entry's relative path, such as `global/pg_control`. It may throw to refuse the archive. */
  skip?: (path: string) => boolean;
  signal?: AbortSignal | undefined;
}

/**
 * Unpacks a plain, gzip or zstd tar, reading the source only as fast as the disk takes it, and to its very end. The
 * source's own errors pass through, and it must not reuse its chunks. A refused entry or a failing disk is a
 * `PermanentError`. However it ends, nothing is still writing to the directory.
 */
export async function unpackTar(source: AsyncIterable<Uint8Array>, options: UnpackOptions): Promise<void> {
  const parser = new TarParser();
  const writer = new EntryWriter(options);
  const chunks = decompress(source);
  try {
    for (let sliceEnd = performance.now() + TIME_SLICE_MS; ;) {
      options.signal?.throwIfAborted();
      const next = await abortable(chunks.next(), options.signal);
      if (next.done) break;
      for (const event of parser.push(next.value)) {
        const busy = writer.handle(event);
        if (busy) await busy;
        if (performance.now() < sliceEnd) continue;
        await nextTurn();
        sliceEnd = performance.now() + TIME_SLICE_MS;
      }
    }
    parser.end();
    await writer.finish();
  } finally {
    chunks.return(undefined).catch(() => undefined);
    await writer.closeFile();
  }
}

class EntryWriter {
  readonly #options: UnpackOptions;
  readonly #tree: Tree;
  readonly #unsynced: string[] = [];
  #path = '';
  #file: number | LargeFile | undefined;

  constructor(options: UnpackOptions) {
    this.#options = options;
    this.#tree = new Tree(options.into, options.owner);
  }

  /** Returns a promise only if the next event must wait, which is seldom. */
  handle(event: TarEvent): Promise<void> | undefined {
    try {
      if (event.kind === 'entry') this.#begin(event.entry);
      else return (event.kind === 'data' ? this.#write(event.bytes) : this.#end())?.catch(this.#explain);
    } catch (error) {
      this.#explain(error);
    }
    return undefined;
  }

  async finish(): Promise<void> {
    if (!this.#options.durable) return;
    this.#path = '';
    await syncPaths([...this.#unsynced, ...this.#tree.directories()], this.#options.signal).catch(this.#explain);
  }

  closeFile(): Promise<void> | undefined {
    const file = this.#file;
    this.#file = undefined;
    if (typeof file !== 'number') return file?.close();
    closeSync(file);
    return undefined;
  }

  #begin({ type, path, linkTarget, size }: TarEntry): void {
    const { skip, durable = false } = this.#options;
    if (skip?.(path)) return;
    this.#path = path;
    if (type === 'directory') this.#tree.ensureDirectory(path);
    else if (type === 'symlink') this.#tree.createSymlink(path, linkTarget);
    else if (type === 'hardlink') this.#tree.createHardLink(path, linkTarget);
    else {
      const fd = this.#tree.createFile(path);
      this.#file = size < LARGE_FILE_BYTES ? fd : new LargeFile(fd, durable);
      if (durable) this.#unsynced.push(this.#tree.absolute(path));
    }
  }

  #write(bytes: Buffer): Promise<void> | undefined {
    if (typeof this.#file !== 'number') return this.#file?.add(bytes);
    for (let written = 0; written < bytes.length;) written += writeSync(this.#file, bytes, written);
    return undefined;
  }

  #end(): Promise<void> | undefined {
    const closed =
      this.#file instanceof LargeFile ? this.#file.finish().then(() => this.closeFile()) : this.closeFile();
    if (this.#unsynced.length < MOST_UNSYNCED_FILES) return closed;
    return Promise.resolve(closed).then(() => syncPaths(this.#unsynced.splice(0), this.#options.signal));
  }

  readonly #explain = (error: unknown): never => {
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    const isFull = codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
    const reason = isFull ? 'the disk is full; make room and start again' : messageOf(error);
    throw new PermanentError(`cannot write ${this.#tree.absolute(this.#path)}: ${reason}`, { cause: error });
  };
}
