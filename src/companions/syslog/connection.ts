import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import type { HostAndPort } from '../../spec/connstring.ts';
import { withDeadline } from '../../system/time.ts';

const TIMEOUT_MS = 10_000;
const KEEPALIVE_MS = 30_000;

export interface Collector extends HostAndPort {
  tls: boolean;
}

/** A connection to a syslog collector. Any failure closes it for good. */
export class SyslogConnection {
  readonly #socket: Socket;
  /** Resolves with the error that closed it, if one did. */
  readonly #closed: Promise<Error | undefined>;

  private constructor(socket: Socket) {
    this.#socket = socket;
    this.#closed = new Promise((resolve) => socket.on('error', resolve).on('close', () => resolve(undefined)));
    socket.setKeepAlive(true, KEEPALIVE_MS).resume();
  }

  static async open({ host, port, tls }: Collector, signal: AbortSignal): Promise<SyslogConnection> {
    const socket = tls
      ? (await import('node:tls')).connect({ host, port, servername: isIP(host) ? undefined : host })
      : connect({ host, port });
    const connection = new SyslogConnection(socket);
    await connection.#within('connecting', signal, () => once(socket, tls ? 'secureConnect' : 'connect'));
    return connection;
  }

  get isOpen(): boolean {
    return this.#socket.writable && !this.#socket.readableEnded;
  }

  /** Resolves once the kernel has the text, which says nothing yet of the collector. */
  async send(text: string, signal: AbortSignal): Promise<void> {
    await this.#within('sending', signal, async () => {
      const error = await new Promise<Error | null | undefined>((resolve) => this.#socket.write(text, resolve));
      if (error) throw error;
    });
  }

  /**
   * Syslog has no acknowledgement. The nearest thing is a clean close in answer to ours: a peer that closes with data
   * unread resets the connection instead.
   */
  async finish(signal: AbortSignal): Promise<void> {
    await this.#within('waiting for the collector to read', signal, async () => {
      if (!this.isOpen) throw new Error('the collector hung up');
      this.#socket.end();
      const error = await this.#closed;
      if (error) throw error;
    });
  }

  destroy(): void {
    this.#socket.destroy();
  }

  async #within(what: string, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
    try {
      await withDeadline(what, TIMEOUT_MS, signal, work);
    } catch (error) {
      this.destroy();
      throw error;
    }
  }
}
