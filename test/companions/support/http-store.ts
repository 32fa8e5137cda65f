import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

export interface StoreRequest {
  method: string;
  path: string;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

/** Serves and keeps blobs by path, and notes every request. */
export class HttpStore {
  readonly blobs = new Map<string, Buffer>();
  readonly requests: StoreRequest[] = [];
  /** Statuses to answer the next requests with. */
  faults: number[] = [];
  address = '';
  #held = Promise.resolve();

  readonly #server = createServer(async (request, response) => {
    const { method = '', url: path = '', headers } = request;
    const body = await buffer(request).catch(() => Buffer.alloc(0));
    this.requests.push({ method, path, headers, body });
    await this.#held;
    const fault = this.faults.shift();
    if (fault) return void response.writeHead(fault).end();
    if (method === 'PUT') this.blobs.set(path, body);
    if (method !== 'GET') return void response.end();
    response.writeHead(this.blobs.has(path) ? 200 : 404).end(this.blobs.get(path));
  });

  async start() {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.address = `127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
    return this;
  }

  /** Answers nothing until the returned function is called. */
  hold() {
    let release = () => {};
    this.#held = new Promise((resolve) => (release = resolve));
    return release;
  }

  stop() {
    this.#server.close().closeAllConnections();
  }
}
