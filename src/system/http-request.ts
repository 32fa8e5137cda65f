import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { pipeline, type Readable } from 'node:stream';

export interface HttpRequest {
  url: URL;
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Uint8Array | Readable;
  /** Connect to this Unix socket instead of the URL's host. */
  socketPath?: string;
  /** How long the peer may stay silent, before or during its answer. 0 for no limit. */
  idleTimeoutMs: number;
  signal?: AbortSignal | undefined;
}

/** Resolves with the headers; the body is still to be read. Node's `fetch` would cost 30 ms and 15 MB to load. */
export async function sendRequest(request: HttpRequest): Promise<IncomingMessage> {
  const { url, method, headers, body, socketPath, idleTimeoutMs, signal } = request;
  const transport = url.protocol === 'https:' ? await import('node:https') : await import('node:http');
  return new Promise((resolve, reject) => {
    let response: IncomingMessage | undefined;
    const options = { method, headers, socketPath, signal, timeout: idleTimeoutMs, agent: false };
    const outgoing = transport.request(url, options, (incoming) => resolve((response = incoming)));
    outgoing.on('timeout', () => {
      (response ?? outgoing).destroy(new Error(`${socketPath ?? url.host} sent nothing for ${idleTimeoutMs / 1000} s`));
    });
    outgoing.on('error', reject);
    if (typeof body === 'object' && 'pipe' in body) pipeline(body, outgoing, () => undefined);
    else outgoing.end(body);
  });
}

export class BodyTooLargeError extends Error {}

export async function readBody(body: AsyncIterable<Uint8Array>, mostBytes: number): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > mostBytes) throw new BodyTooLargeError(`the body is over the limit of ${mostBytes / 2 ** 20} MiB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
