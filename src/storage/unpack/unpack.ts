import { closeSync, ftruncateSync, writeSync } from 'node:fs';
import { decompress } from '../../system/decompress.ts';
import { codeOf, messageOf, PermanentError } from '../../system/errors.ts';
import type { OsUser } from '../../system/os-user.ts';
import { type TarEntry, type TarEvent, TarParser } from '../../system/tar.ts';
import { abortable, nextTurn } from '../../system/time.ts';
import { Flusher } from './flusher.ts';
import { Tree } from './tree.ts';

/** Files are written by blocking calls, a fraction of the cost of a trip to another thread. Requests wait this long. */
const TIME_SLICE_MS = 4;
/** Larger writes make Linux look for large blocks of free memory, which in a virtual machine costs four times the CPU. */
const LARGEST_WRITE = 32 << 10;
const ZEROS = Buffer.alloc(LARGEST_WRITE);

export interface UnpackOptions {
  /** An existing directory, by a path with no link in it. */
  into: string;
  owner?: OsUser | undefined;
  /** Have everything on the disk before returning. It also paces the writes, so use it for anything large. */
  durable?: boolean;
  /** For a small archive that is mostly zeros, as Neon's empty WAL segment is. They become holes, and cost no memory. */
  sparse?: boolean;
  /** Asked with each entry's relative path, such as `global/pg_control`. It may throw to refuse the archive. */
  skip?: (path: string) => boolean;
  /** Asked with the path of each plain file, also one that is skipped, for whoever wants to see its content. */
  watch?: (path: string) => FileWatcher | undefined;
  signal?: AbortSignal | undefined;
}

export interface FileWatcher {
  update(bytes: Buffer): void;
  end(): void;
}

/**
 * Unpacks a plain, gzip or zstd tar, reading the source only as fast as the disk takes it, and to its very end. The
 * source's own errors pass through, and it must not reuse its chunks. A refused entry or a failing disk is a
 * `PermanentError`. However it ends, nothing is still writing to the directory.
 */
export async function unpackTar(source: AsyncIterable<Uint8Array>, options: UnpackOptions): Promise<void> {
  const writer = new EntryWriter(options);
  try {
    await abortable(feed(source, writer, options), options.signal);
    await writer.finish();
  } finally {
    await writer.close();
  }
}

/** After an abort nobody waits for this, so it looks at the signal after each pause. */
async function feed(
  source: AsyncIterable<Uint8Array>,
  writer: EntryWriter,
  { signal, sparse }: UnpackOptions,
): Promise<void> {
  const parser = new TarParser();
  let sliceEnd = performance.now() + TIME_SLICE_MS;
  for await (const chunk of decompress(source, { reusesChunks: sparse })) {
    signal?.throwIfAborted();
    for (const event of parser.push(chunk)) {
      const diskIsBehind = writer.handle(event);
      if (!diskIsBehind && performance.now() < sliceEnd) continue;
      await (diskIsBehind ?? nextTurn());
      signal?.throwIfAborted();
      sliceEnd = performance.now() + TIME_SLICE_MS;
    }
  }
  parser.end();
}

class EntryWriter {
  readonly #skip: UnpackOptions['skip'];
  readonly #watch: UnpackOptions['watch'];
  readonly #isSparse: boolean;
  readonly #tree: Tree;
  readonly #flusher: Flusher | undefined;
  /** The entry in hand, as an absolute path. */
  #path = '';
  #fd: number | undefined;
  /** Where the next byte of that file goes. */
  #position = 0;
  #endsInHole = false;
  #watcher: FileWatcher | undefined;

  constructor({ into, owner, durable, sparse = false, skip, watch, signal }: UnpackOptions) {
    this.#isSparse = sparse;
    this.#watch = watch;
    this.#skip = skip;
    this.#tree = new Tree(into, owner);
    this.#flusher = durable ? new Flusher(signal) : undefined;
  }

  /** Returns a promise only if the next event must wait, which is seldom. */
  handle(event: TarEvent): Promise<void> | undefined {
    try {
      if (event.kind === 'entry') this.#begin(event.entry);
      else if (event.kind === 'end') this.#end();
      else return this.#write(event.bytes)?.catch(this.#explain);
    } catch (error) {
      this.#explain(error);
    }
    return undefined;
  }

  async finish(): Promise<void> {
    this.#path = this.#tree.absolute('');
    await this.#flusher?.finish(this.#tree.directories()).catch(this.#explain);
  }

  async close(): Promise<void> {
    await this.#flusher?.cancel();
    this.#tree.close();
    this.#closeFile();
  }

  #begin({ type, path, linkTarget }: TarEntry): void {
    this.#watcher = type === 'file' ? this.#watch?.(path) : undefined;
    if (this.#skip?.(path)) return;
    this.#path = this.#tree.absolute(path);
    if (type === 'directory') this.#tree.ensureDirectory(path);
    else if (type === 'symlink') this.#tree.createSymlink(path, linkTarget);
    else if (type === 'hardlink') this.#tree.createHardLink(path, linkTarget);
    else {
      this.#fd = this.#tree.createFile(path);
      this.#position = 0;
      void this.#flusher?.noteWrite(this.#path, 0);
    }
  }

  #write(bytes: Buffer): Promise<void> | undefined {
    this.#watcher?.update(bytes);
    if (this.#fd === undefined) return undefined;
    for (let at = 0; at < bytes.length;) {
      const length = Math.min(bytes.length - at, LARGEST_WRITE);
      this.#endsInHole = this.#isSparse && ZEROS.compare(bytes, at, at + length, 0, length) === 0;
      at += this.#endsInHole ? length : writeSync(this.#fd, bytes, at, length, this.#position + at);
    }
    this.#position += bytes.length;
    return this.#flusher?.noteWrite(this.#path, bytes.length);
  }

  #end(): void {
    // A hole at the end of a file does not lengthen it.
    if (this.#endsInHole && this.#fd !== undefined) ftruncateSync(this.#fd, this.#position);
    this.#endsInHole = false;
    this.#closeFile();
    this.#watcher?.end();
  }

  #closeFile(): void {
    const fd = this.#fd;
    this.#fd = undefined;
    if (fd !== undefined) closeSync(fd);
  }

  readonly #explain = (error: unknown): never => {
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    const isFull = codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
    const reason = isFull ? 'the disk is full; make room and start again' : messageOf(error);
    throw new PermanentError(`cannot write ${this.#path}: ${reason}`, { cause: error });
  };
}
