import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';

const TLS_REQUEST = 80_877_103;

const int = (value: number, bytes: number): Buffer => {
  const buffer = Buffer.alloc(bytes);
  buffer.writeIntBE(value, 0, bytes);
  return buffer;
};
const text = (value: string): Buffer => Buffer.from(`${value}\0`);

export function frame(type: string, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(type), int(body.length + 4, 4), body]);
}

/** A server's messages, written apart from the agent's reader so that each checks the other. */
export const backend = {
  authentication: (method: number) => frame('R', int(method, 4)),
  ready: () => frame('Z', Buffer.from('I')),
  error: (message: string, code = 'XX000') => frame('E', ...['SERROR', `C${code}`, `M${message}`, ''].map(text)),
  columns: (...names: string[]) =>
    frame('T', int(names.length, 2), ...names.flatMap((name) => [text(name), Buffer.alloc(18)])),
  row: (...values: (string | null)[]) =>
    frame(
      'D',
      int(values.length, 2),
      ...values.flatMap((value) =>
        value === null ? int(-1, 4) : [int(Buffer.byteLength(value), 4), Buffer.from(value)],
      ),
    ),
  copyOut: () => frame('H', Buffer.of(1, 0, 0)),
  copyData: (data: Uint8Array) => frame('d', data),
  copyDone: () => frame('c'),
  complete: (tag: string) => frame('C', text(tag)),
};

export interface Query {
  sql: string;
  parameters: Record<string, string>;
  password: string | undefined;
  /** Write the answer here, ReadyForQuery included. */
  socket: Socket;
}

/** Neon's dialect of the Postgres protocol: no TLS, a cleartext token, no BackendKeyData, simple queries only. */
export class WireServer {
  port = 0;
  /** The password that a new connection needs. */
  token: string | undefined;
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  readonly #answer: (query: Query) => void;

  constructor(token: string | undefined, answer: (query: Query) => void) {
    this.token = token;
    this.#answer = answer;
    this.#server = createServer({ noDelay: true }, (socket) => this.#serve(socket));
  }

  get openConnections(): number {
    return this.#sockets.size;
  }

  async start(): Promise<this> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
    return this;
  }

  async stop(): Promise<void> {
    for (const socket of this.#sockets) socket.destroy();
    await new Promise((resolve) => this.#server.close(resolve));
  }

  #serve(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on('error', () => undefined).on('close', () => this.#sockets.delete(socket));
    let parameters: Record<string, string> | undefined;
    let password: string | undefined;
    const admit = () => socket.write(Buffer.concat([backend.authentication(0), backend.ready()]));

    const open = (body: Buffer) => {
      if (body.readInt32BE() === TLS_REQUEST) return socket.write('N');
      const pairs = body.toString('utf8', 4).matchAll(/([^\0]+)\0([^\0]*)\0/g);
      parameters = Object.fromEntries([...pairs].map(([, name, value]) => [name, value]));
      return this.token === undefined ? admit() : socket.write(backend.authentication(3));
    };
    const handle = (type: string, body: string, given: Record<string, string>) => {
      if (type === 'Q') this.#answer({ sql: body, parameters: given, password, socket });
      else if (type !== 'p') socket.end();
      else if ((password = body) === this.token) admit();
      else socket.end(backend.error('authentication error: InvalidToken'));
    };

    let unread = Buffer.alloc(0);
    socket.on('data', (chunk: Buffer) => {
      unread = Buffer.concat([unread, chunk]);
      for (;;) {
        const start = parameters ? 1 : 0;
        const end = unread.length >= start + 4 ? start + unread.readInt32BE(start) : Infinity;
        if (unread.length < end) return;
        if (parameters) handle(unread.toString('latin1', 0, 1), unread.toString('utf8', 5, end - 1), parameters);
        else open(unread.subarray(4, end));
        unread = unread.subarray(end);
      }
    });
  }
}
