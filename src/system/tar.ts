import { decompress } from './decompress.ts';
import { PermanentError } from './errors.ts';
import {
  DamagedArchiveError,
  parsePaxRecords,
  parseTarHeader,
  TAR_BLOCK,
  type TarHeader,
  type TarOverrides,
  textUpToNul,
} from './tar-header.ts';

export interface TarEntry {
  type: 'file' | 'directory' | 'symlink' | 'hardlink';
  /** Relative, with no `.`, `..` or empty parts. The top directory is the empty string. */
  path: string;
  /** As in the archive, and not checked. */
  linkTarget: string;
  mode: number;
  size: number;
}

/** Each entry is an `entry`, then its content as `data`, then an `end`. */
export type TarEvent = { kind: 'entry'; entry: TarEntry } | { kind: 'data'; bytes: Buffer } | { kind: 'end' };

const TYPES: Record<string, TarEntry['type'] | undefined> = {
  0: 'file',
  1: 'hardlink',
  2: 'symlink',
  5: 'directory',
  7: 'file',
};
/** Pax records for the next entry and for all, and GNU's long name and long link target. */
const EXTENSION_FLAGS = ['x', 'g', 'L', 'K'];
const LONGEST_EXTENSION = 1 << 20;
const ZEROS = Buffer.alloc(TAR_BLOCK);

/** Refuses a path that would lead out of the directory that the archive is unpacked into. */
export function containedPath(path: string): string {
  const parts = path.split('/').filter((part) => part !== '' && part !== '.');
  if (path.startsWith('/') || parts.includes('..') || path.includes('\0')) {
    throw new PermanentError(`the archive names ${JSON.stringify(path)}, which is outside its directory`);
  }
  return parts.join('/');
}

/** Reads ustar, pax and GNU tar from chunks of any size. Content is passed on without being copied or kept. */
export class TarParser {
  #offset = 0;
  /** The header, or the body of an extension, that is being gathered. */
  #parts: Buffer[] = [];
  #bytesWanted = TAR_BLOCK;
  #extensionFlag: string | undefined;
  #overrides: TarOverrides = {};
  #contentLeft = 0;
  #paddingLeft = 0;
  #lastPath: string | undefined;
  #sawEndMarker = false;

  *push(chunk: Uint8Array): Generator<TarEvent> {
    const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    for (let at = 0; at < bytes.length;) {
      const piece = bytes.subarray(at, at + (this.#contentLeft || this.#paddingLeft || this.#bytesWanted));
      at += piece.length;
      this.#offset += piece.length;
      if (this.#contentLeft > 0) {
        this.#contentLeft -= piece.length;
        yield { kind: 'data', bytes: piece };
        if (this.#contentLeft === 0) yield { kind: 'end' };
      } else if (this.#paddingLeft > 0) {
        this.#paddingLeft -= piece.length;
      } else {
        const entry = this.#gather(piece);
        if (entry) yield { kind: 'entry', entry };
        if (entry?.size === 0) yield { kind: 'end' };
      }
    }
  }

  /** Throws unless the archive was whole. */
  end(): void {
    if (this.#sawEndMarker) return;
    if (this.#offset === 0) throw new DamagedArchiveError('the archive is empty');
    if (this.#lastPath === undefined) throw new DamagedArchiveError('this is not a tar archive, or it is truncated');
    const place = `${this.#contentLeft > 0 ? 'inside' : 'after'} ${JSON.stringify(this.#lastPath)}`;
    throw new DamagedArchiveError(`the tar archive is truncated: it ends at byte ${this.#offset}, ${place}`);
  }

  #gather(piece: Buffer): TarEntry | undefined {
    this.#bytesWanted -= piece.length;
    // A piece that waits for the next chunk is copied, since that chunk may overwrite it.
    this.#parts.push(this.#bytesWanted > 0 ? Buffer.from(piece) : piece);
    if (this.#bytesWanted > 0) return undefined;
    const whole = this.#parts.length === 1 ? piece : Buffer.concat(this.#parts);
    this.#parts = [];
    this.#bytesWanted = TAR_BLOCK;
    if (this.#extensionFlag === undefined) return this.#readHeader(whole);
    this.#readExtension(whole);
    return undefined;
  }

  #readHeader(block: Buffer): TarEntry | undefined {
    if (block[0] === 0 && block.equals(ZEROS)) {
      this.#sawEndMarker = true;
      return undefined;
    }
    // Content after the end marker means a zeroed header, and stopping there would lose files.
    const header = this.#sawEndMarker ? undefined : parseTarHeader(block);
    if (!header) throw this.#damage();
    if (!EXTENSION_FLAGS.includes(header.flag)) return this.#beginEntry({ ...header, ...this.#overrides });
    if (header.size > LONGEST_EXTENSION) throw this.#damage();
    if (header.size > 0) [this.#extensionFlag, this.#bytesWanted] = [header.flag, header.size];
    return undefined;
  }

  #readExtension(body: Buffer): void {
    if (this.#extensionFlag === 'x') Object.assign(this.#overrides, parsePaxRecords(body));
    if (this.#extensionFlag === 'L') this.#overrides.path = textUpToNul(body);
    if (this.#extensionFlag === 'K') this.#overrides.linkTarget = textUpToNul(body);
    this.#extensionFlag = undefined;
    this.#paddingLeft = paddingAfter(body.length);
  }

  #beginEntry({ flag, path, linkTarget, mode, size }: TarHeader): TarEntry {
    const type = TYPES[flag];
    if (!type) {
      throw new PermanentError(`the archive's ${JSON.stringify(path)} is not a plain file, a directory or a link`);
    }
    const entry = { type, path: containedPath(path), linkTarget, mode, size: type === 'file' ? size : 0 };
    this.#overrides = {};
    this.#lastPath = entry.path;
    this.#contentLeft = entry.size;
    this.#paddingLeft = paddingAfter(entry.size);
    return entry;
  }

  #damage(): Error {
    const at = this.#offset - TAR_BLOCK;
    return new DamagedArchiveError(
      at === 0 ? 'this is not a tar archive (plain, gzip or zstd)' : `the tar archive is damaged at byte ${at}`,
    );
  }
}

function paddingAfter(size: number): number {
  return (TAR_BLOCK - (size % TAR_BLOCK)) % TAR_BLOCK;
}

/** Reads a plain, gzip or zstd tar to the end of its source, so that a late error is not missed. */
export async function* readTar(source: AsyncIterable<Uint8Array>): AsyncGenerator<TarEvent> {
  const parser = new TarParser();
  for await (const chunk of decompress(source)) yield* parser.push(chunk);
  parser.end();
}
