import { open, stat } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, explain, messageOf, PermanentError } from '../../../system/errors.ts';
import { sendRequest } from '../../../system/http-request.ts';

const SUFFIXES = ['.tar', '.tar.gz', '.tar.zst', '.tar.lz4'];
const MOST_REDIRECTS = 5;
const READ_BYTES = 256 << 10;

export interface ArchiveFile {
  bytes: AsyncIterable<Uint8Array>;
  size: number | undefined;
  close(): void;
}

/** One tar, or a directory as `pg_basebackup -Ft` writes it, on this machine or behind HTTP. */
export class ArchiveLocation {
  readonly #place: string | URL;
  readonly #patienceMs: number;
  readonly #signal: AbortSignal;

  constructor(url: string, patienceMs: number, signal: AbortSignal) {
    const isRemote = /^https?:\/\//.test(url);
    this.#place = isRemote ? new URL(url) : resolve(url.startsWith('file://') ? fileURLToPath(url) : url);
    this.#patienceMs = patienceMs;
    this.#signal = signal;
  }

  /** Without credentials or query, which in a signed URL is the secret. */
  get name(): string {
    return typeof this.#place === 'string' ? this.#place : this.#place.origin + this.#place.pathname;
  }

  async openBase(): Promise<ArchiveFile> {
    const isDirectory = await this.#isDirectory();
    const file = isDirectory ? await this.#openMember('base') : await this.#open('');
    if (file) return file;
    throw new PermanentError(isDirectory ? 'it holds no base.tar, base.tar.gz or base.tar.zst' : 'it does not exist');
  }

  /** Undefined if the WAL has no tar of its own. */
  async openWal(): Promise<ArchiveFile | undefined> {
    return (await this.#isDirectory()) ? this.#openMember('pg_wal') : undefined;
  }

  async #isDirectory(): Promise<boolean> {
    if (typeof this.#place !== 'string') return this.#place.pathname.endsWith('/');
    return (await stat(this.#place).catch(() => undefined))?.isDirectory() ?? false;
  }

  async #openMember(stem: string): Promise<ArchiveFile | undefined> {
    for (const suffix of SUFFIXES) {
      const file = await this.#open(stem + suffix);
      if (file) return file;
    }
    return undefined;
  }

  #open(member: string): Promise<ArchiveFile | undefined> {
    if (typeof this.#place === 'string') return openLocal(join(this.#place, member));
    const url = new URL(this.#place);
    url.pathname += member;
    return this.#download(url, MOST_REDIRECTS);
  }

  async #download(url: URL, redirectsLeft: number): Promise<ArchiveFile | undefined> {
    const response = await sendRequest({ url, idleTimeoutMs: this.#patienceMs, signal: this.#signal });
    // An error before the body is read is kept by the stream, and thrown to its reader.
    response.on('error', () => undefined);
    const { statusCode: status = 0, headers } = response;
    if (status === 200) {
      const size = Number(headers['content-length']) || undefined;
      return { bytes: bodyOf(response), size, close: () => response.destroy() };
    }
    response.destroy();
    if (status === 404) return undefined;
    if (status >= 300 && status < 400 && headers.location && redirectsLeft > 0) {
      const next = new URL(headers.location, url);
      if (next.protocol === 'https:' || next.protocol === url.protocol) return this.#download(next, redirectsLeft - 1);
      throw new PermanentError(`the server redirects from ${url.protocol} to ${next.protocol}`);
    }
    const mayPass = status >= 500 || status === 408 || status === 429;
    throw new (mayPass ? Error : PermanentError)(`the server answered ${status} for ${url.pathname}`);
  }
}

async function* bodyOf(response: IncomingMessage): AsyncGenerator<Uint8Array> {
  try {
    yield* response as AsyncIterable<Uint8Array>;
  } catch (error) {
    throw explain('the download was cut short', error);
  }
}

async function openLocal(path: string): Promise<ArchiveFile | undefined> {
  try {
    const stats = await stat(path);
    // Opening a pipe could block for ever, and it could not be read a second time.
    if (!stats.isFile()) throw new Error(`${path} is not a regular file`);
    const stream = (await open(path)).createReadStream({ highWaterMark: READ_BYTES });
    return { bytes: stream, size: stats.size, close: () => stream.destroy() };
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new PermanentError(messageOf(error), { cause: error });
  }
}
