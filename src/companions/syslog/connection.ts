import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import type { HostAndPort } from '../../spec/connstring.ts';
import { readIfExists } from '../../system/files.ts';
import { withDeadline } from '../../system/time.ts';

const TIMEOUT_MS = 10_000;
const KEEPALIVE_MS = 30_000;
/** What compute_ctl's rsyslog trusts, so where an image has its private authorities. Node does not look there. */
const SYSTEM_AUTHORITIES = '/etc/ssl/certs/ca-certificates.crt';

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
    const socket = tls ? await connectWithTls({ host, port }) : connect({ host, port });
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

/** Reading the authorities takes tens of milliseconds, so it is done once. */
let secureContext: SecureContext | undefined;

async function connectWithTls({ host, port }: HostAndPort): Promise<Socket> {
  const tls = await import('node:tls');
  if (!secureContext) {
    const files = [process.env.SSL_CERT_FILE || SYSTEM_AUTHORITIES, process.env.NODE_EXTRA_CA_CERTS];
    const added = files.flatMap((path) => (path && readIfExists(path)) || []);
    secureContext = tls.createSecureContext({ ca: [...tls.rootCertificates, ...added] });
  }
  return tls.connect({ host, port, servername: isIP(host) ? undefined : host, secureContext });
}
