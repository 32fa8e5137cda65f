import { once } from 'node:events';
import type { Server as HttpServer } from 'node:http';
import { createServer, type Server, type Socket } from 'node:net';
import { formatHostAndPort, type HostAndPort } from '../spec/connstring.ts';
import { codeOf, explain, messageOf } from '../system/errors.ts';
import { until, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';

const MOST_CONNECTIONS = 4096;
const LAST_REPLIES_MS = 1000;

/**
 * A port that is taken before anything else happens, so that one in use stops the agent early. Clients wait on it
 * while the HTTP stack loads, which then need not come before Postgres.
 */
export class Port {
  readonly #listener: Server;
  readonly #sockets = new Set<Socket>();
  #http: HttpServer | undefined;
  /** Resolves when the first client connects. */
  readonly firstClient: Promise<void>;

  private constructor() {
    this.#listener = createServer({ pauseOnConnect: true, noDelay: true, allowHalfOpen: true }, (socket) => {
      this.#sockets.add(socket.on('error', () => undefined).once('close', () => this.#sockets.delete(socket)));
      this.#handOver(socket);
    });
    this.#listener.maxConnections = MOST_CONNECTIONS;
    this.firstClient = new Promise((resolve) => this.#listener.once('connection', () => resolve()));
  }

  /** Without a host it listens on every address. */
  static async take(address: Partial<HostAndPort> & { port: number }, flag: string): Promise<Port> {
    const taken = new Port();
    try {
      await once(taken.#listener.listen(address), 'listening');
    } catch (error) {
      const where = formatHostAndPort({ host: address.host ?? '*', port: address.port });
      if (codeOf(error) === 'EADDRINUSE')
        throw new Error(`${where} is in use; choose another ${flag}`, { cause: error });
      throw explain(`cannot listen on ${where}`, error);
    }
    taken.#listener.on('error', (error) => log.warn(`cannot accept a connection: ${messageOf(error)}`));
    return taken;
  }

  serve(http: HttpServer): void {
    this.#http = http;
    // Node begins to time slow clients out on this event.
    http.emit('listening');
    for (const socket of this.#sockets) this.#handOver(socket);
  }

  /** Gives replies that are on their way a moment to leave. */
  async close(): Promise<void> {
    this.#listener.close();
    const isDrained = (): boolean => {
      this.#http?.closeIdleConnections();
      return !this.#http || this.#sockets.size === 0;
    };
    await withDeadline('', LAST_REPLIES_MS, undefined, (limit) => until(isDrained, limit)).catch(() => undefined);
  }

  #handOver(socket: Socket): void {
    if (this.#http?.emit('connection', socket)) socket.resume();
  }
}
