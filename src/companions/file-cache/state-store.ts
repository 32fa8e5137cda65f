import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import type { Spec } from '../../spec/spec.ts';
import { decompress } from '../../system/decompress.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { BodyTooLargeError, readBody, sendRequest } from '../../system/http-request.ts';
import { retry, withDeadline } from '../../system/time.ts';

/** A state takes about a bit for each cached page, so this is far beyond any cache. */
const LARGEST_STATE = 128 << 20;
const SILENCE_MS = 30_000;
const TRANSFER_TIMEOUT_MS = 120_000;
const RETRIES = { retries: 3, firstDelayMs: 100 };
const ZSTD_MAGIC = '28b52ffd';

/** One endpoint's saved state of the file cache, in Neon's endpoint storage. */
export class StateStore {
  readonly #url: URL;
  readonly #token: string;

  constructor({ storage, endpointId, endpointStorageAddr, endpointStorageToken }: Spec, otherEndpoint?: string) {
    const endpoint = otherEndpoint ?? endpointId;
    if (storage.kind !== 'neon') throw new Error('only a compute on Neon storage has a file cache');
    if (!endpoint) throw new Error('the spec has no endpoint_id');
    if (!endpointStorageAddr) throw new Error('the spec has no endpoint_storage_addr');
    if (!endpointStorageToken) throw new Error('the spec has no endpoint_storage_token');
    const path = [storage.tenantId, storage.timelineId, encodeURIComponent(endpoint), 'lfc_state'].join('/');
    const url = `http://${endpointStorageAddr}/${path}`;
    if (!URL.canParse(url)) throw new Error('endpoint_storage_addr must be host:port');
    this.#url = new URL(url);
    this.#token = endpointStorageToken;
  }

  /** Still compressed. Undefined if none has been saved. */
  download(signal: AbortSignal): Promise<Buffer | undefined> {
    return this.#exchange('GET', undefined, signal, async (response) => {
      if (response.statusCode === 404) return undefined;
      requireSuccess(response);
      return readBody(response, LARGEST_STATE).catch((error: unknown) => {
        throw error instanceof BodyTooLargeError ? new PermanentError(error.message) : error;
      });
    });
  }

  upload(compressed: Uint8Array, signal: AbortSignal): Promise<void> {
    return this.#exchange('PUT', compressed, signal, requireSuccess);
  }

  async #exchange<T>(
    method: string,
    body: Uint8Array | undefined,
    parent: AbortSignal,
    read: (response: IncomingMessage) => T | Promise<T>,
  ): Promise<T> {
    const headers = { authorization: `Bearer ${this.#token}` };
    const attempt = async (signal: AbortSignal): Promise<T> => {
      const response = await sendRequest({ url: this.#url, method, headers, body, idleTimeoutMs: SILENCE_MS, signal });
      try {
        return await read(response);
      } finally {
        response.destroy();
      }
    };
    try {
      return await withDeadline('the transfer', TRANSFER_TIMEOUT_MS, parent, (signal) =>
        retry(RETRIES, signal, () => attempt(signal)),
      );
    } catch (error) {
      throw explain(`${method} ${this.#url.href}`, error);
    }
  }
}

function requireSuccess({ statusCode = 0 }: IncomingMessage): void {
  if (statusCode >= 200 && statusCode < 300) return;
  throw new (statusCode >= 500 ? Error : PermanentError)(`the store answered ${statusCode}`);
}

/**
 * Node 20 has no zstd. This library compresses, but expands only to a size known beforehand; the one behind
 * `decompress` expands a stream in bounded memory, but cannot compress.
 */
export async function compressState(state: Buffer): Promise<Uint8Array> {
  const zstd = await (await import('@hpcc-js/wasm-zstd')).Zstd.load();
  return zstd.compress(state, zstd.defaultCLevel());
}

export async function expandState(compressed: Buffer): Promise<Buffer> {
  try {
    if (compressed.toString('hex', 0, 4) !== ZSTD_MAGIC) throw new Error('it is not compressed with zstd');
    return await readBody(decompress(Readable.from([compressed])), LARGEST_STATE);
  } catch (error) {
    throw explain('cannot read the saved state', error);
  }
}
