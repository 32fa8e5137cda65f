import type { Connstring } from '../../spec/connstring.ts';
import { codeOf, PermanentError } from '../../system/errors.ts';
import { onAbort, withDeadline } from '../../system/time.ts';
import { authenticate } from './authentication.ts';
import type { BackendMessage, ControlMessage } from './backend-messages.ts';
import { Channel } from './channel.ts';
import { dial, type Encryption, encryptionAttempts } from './dial.ts';
import { frontend } from './frontend-messages.ts';
import { firstSuitableHost } from './hosts.ts';
import { describePeer, HandshakeError } from './peer.ts';

const CONNECT_TIMEOUT_MS = 10_000;
const MOST_ROWS = 10_000;
/** pg_hba.conf has no rule for this connection; it may have one for the other kind of encryption. */
const NOT_AUTHORIZED = '28000';

export interface WireOptions {
  /** For the startup message, such as `replication`. They outrank those from the connstring. */
  parameters?: Record<string, string>;
  /** Cuts the connection whenever it aborts, also long after `open`. */
  signal: AbortSignal;
  /** How long the server may stay silent while the agent waits for it. 0 for no limit. */
  idleTimeoutMs: number;
  onNotice?: (severity: string, text: string) => void;
}

export type Row = Record<string, string | null>;

/** A client for simple queries and COPY that reads no faster than its consumer, which `pg` cannot do. */
export class WireConnection {
  /** What the server has reported, such as `server_version`. */
  readonly serverParameters = new Map<string, string>();
  /** Of the one host that was chosen. */
  readonly connstring: Connstring;
  readonly #channel: Channel;
  readonly #options: WireOptions;
  readonly #release: () => void;
  /** After an error the server still owes the message that ends the query. */
  #state: 'ready' | 'busy' | 'after-error' = 'busy';

  private constructor(connstring: Connstring, channel: Channel, options: WireOptions) {
    this.connstring = connstring;
    this.#channel = channel;
    this.#options = options;
    this.#release = onAbort(options.signal, () => channel.cut(options.signal.reason as Error));
  }

  /** Throws a `ServerError` if the server refuses, and a `PermanentError` if the connstring cannot work. */
  static open(connstring: Connstring, options: WireOptions): Promise<WireConnection> {
    return firstSuitableHost(connstring, options.signal, (host) => WireConnection.#openHost(host, options));
  }

  static async #openHost(connstring: Connstring, options: WireOptions): Promise<WireConnection> {
    const [first, second] = encryptionAttempts(connstring);
    const timeoutMs = Number(connstring.get('connect_timeout')) * 1000;
    const what = `connecting to ${describePeer(connstring)}`;
    return withDeadline(what, timeoutMs > 0 ? timeoutMs : CONNECT_TIMEOUT_MS, options.signal, async (limit) => {
      try {
        return await WireConnection.#attempt(connstring, first, options, limit);
      } catch (error) {
        if (!second || !(error instanceof HandshakeError || codeOf(error) === NOT_AUTHORIZED)) throw error;
        return WireConnection.#attempt(connstring, second, options, limit).catch((later: unknown) => {
          // A server without TLS has already given its real reason.
          throw second === 'always' && later instanceof PermanentError ? error : later;
        });
      }
    });
  }

  static async #attempt(
    connstring: Connstring,
    encryption: Encryption,
    options: WireOptions,
    limit: AbortSignal,
  ): Promise<WireConnection> {
    const parameters = startupParameters(connstring, options);
    const channel = new Channel(await dial(connstring, encryption, limit), describePeer(connstring));
    const connection = new WireConnection(connstring, channel, options);
    const release = onAbort(limit, () => channel.cut(limit.reason as Error));
    try {
      channel.write(frontend.startup(parameters));
      const { user, database = user, replication } = parameters;
      await authenticate(channel, { user, database: replication ? 'replication' : database }, connstring);
      await connection.#untilReady();
      channel.idleTimeoutMs = options.idleTimeoutMs;
      return connection;
    } catch (error) {
      connection.close();
      throw error;
    } finally {
      release();
    }
  }

  /** The server's address, for messages. */
  get peer(): string {
    return this.#channel.peer;
  }

  /** Applies from the next wait, for a command that is silent for longer than others. */
  setIdleTimeout(ms: number): void {
    this.#channel.idleTimeoutMs = ms;
  }

  /** For short answers. Values are text. */
  async query(sql: string): Promise<Row[]> {
    const rows: Row[] = [];
    let columns: string[] = [];
    for await (const message of this.stream(sql)) {
      if (message.kind === 'rowDescription') columns = message.columns;
      else if (message.kind === 'row') {
        rows.push(Object.fromEntries(columns.map((name, index) => [name, message.values[index] ?? null])));
        if (rows.length > MOST_ROWS) throw this.#channel.violation(`sent more than ${MOST_ROWS} rows`);
      } else if (message.kind !== 'commandComplete') throw this.#channel.violation('sent COPY data in place of rows');
    }
    return rows;
  }

  /**
   * The answer, up to ReadyForQuery. The bytes of a `copyData` are never reused, so they may be kept. A `ServerError`
   * leaves the connection usable; leaving the loop early closes it.
   */
  async *stream(sql: string): AsyncGenerator<BackendMessage, void, undefined> {
    const channel = this.#channel;
    if (this.#state === 'after-error') await this.#untilReady();
    if (this.#state === 'busy') throw new Error(`the connection to ${this.peer} is closed or busy`);
    channel.write(frontend.query(sql));
    this.#state = 'busy';
    let isAnswered = false;
    try {
      while (!isAnswered) {
        const message = channel.poll() ?? (await channel.receive());
        isAnswered = message.kind === 'ready' || message.kind === 'error';
        if (this.#isForCaller(message)) yield message;
      }
    } finally {
      if (!isAnswered) this.close();
    }
  }

  /** The client's side of COPY BOTH. It is meant for small messages, and does not wait for them to leave. */
  send(message: { kind: 'copyData'; data: Uint8Array } | { kind: 'copyDone' }): void {
    this.#channel.write(message.kind === 'copyData' ? frontend.copyData(message.data) : frontend.copyDone());
  }

  /** Never waits or throws, and may be called again. A query in progress fails. */
  close(): void {
    this.#release();
    if (this.#state !== 'busy') this.#channel.write(frontend.terminate());
    this.#state = 'busy';
    this.#channel.cut(new Error(`the connection to ${this.peer} was closed`));
  }

  async #untilReady(): Promise<void> {
    while (this.#state !== 'ready') {
      const message = await this.#channel.receive();
      if (this.#isForCaller(message) && this.#state === 'busy') {
        throw this.#channel.violation(`sent a message (${message.kind}) before any query`);
      }
    }
  }

  /** Acts on a message that is the connection's own business. */
  #isForCaller(message: BackendMessage | ControlMessage): message is BackendMessage {
    switch (message.kind) {
      case 'ready':
        this.#state = 'ready';
        return false;
      case 'error':
        this.#state = 'after-error';
        throw message.error;
      case 'parameter':
        this.serverParameters.set(message.name, message.value);
        return false;
      case 'notice':
        this.#options.onNotice?.(message.severity, message.text);
        return false;
      case 'authentication':
        throw this.#channel.violation('asked for authentication again');
      case 'irrelevant':
        return false;
      default:
        return true;
    }
  }
}

function startupParameters(connstring: Connstring, options: WireOptions): Record<string, string> & { user: string } {
  const given = Object.entries({
    database: connstring.get('dbname'),
    application_name: connstring.get('application_name') ?? connstring.get('fallback_application_name'),
    options: connstring.get('options'),
  }).filter((entry): entry is [string, string] => entry[1] !== undefined);
  // Neon's servers ignore the user, but the protocol needs one.
  return { user: connstring.get('user') ?? 'no_user', ...Object.fromEntries(given), ...options.parameters };
}
