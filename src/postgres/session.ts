import type { Client, QueryConfig, QueryResult } from 'pg';
import { messageOf } from '../system/errors.ts';
import { onAbort, TimeoutError, withDeadline } from '../system/time.ts';
import { maskSecrets } from '../telemetry/secrets.ts';
import type { AgentSessions } from './agent-sessions.ts';

const CONNECT_TIMEOUT_MS = 10_000;

export interface AdminAddress {
  /** A host name, or the directory of a Unix socket. */
  host: string;
  port: number;
  user: string;
  password: string | undefined;
}

export interface SessionOptions {
  address: AdminAddress;
  database: string;
  applicationName: string;
  /** Sent with the connection request, where they outrank `ALTER DATABASE … SET`. */
  settings: Record<string, string>;
  /** For a session in the compute's own Postgres, which would otherwise count as a user's. */
  agentSessions?: AgentSessions;
}

/** A statement in a batch failed. */
export class BatchError extends Error {
  /** Its position in the batch. */
  readonly index: number;
  /** Postgres's SQLSTATE, if the failure was Postgres's. */
  readonly code: string | undefined;

  constructor(index: number, cause: unknown) {
    super(describeSqlError(cause), { cause });
    this.index = index;
    this.code = (cause as { code?: string }).code;
  }
}

/** Postgres's message with its detail and hint, and no secrets. */
export function describeSqlError(error: unknown): string {
  const { detail, hint } = error as { detail?: string; hint?: string };
  return maskSecrets([messageOf(error), detail, hint].filter(Boolean).join('. '));
}

/** Settings as the connection parameter `options`, or PGOPTIONS, takes them. */
export function startupOptions(settings: Record<string, string>): string {
  return Object.entries(settings)
    .map(([name, value]) => `-c ${name}=${value.replace(/[\s\\]/g, '\\$&')}`)
    .join(' ');
}

/** One admin connection. Its `search_path` is empty: names outside `pg_catalog` need their schema. */
export class Session {
  readonly database: string;
  readonly #client: Client;
  #isOpen = true;

  private constructor(client: Client, database: string) {
    this.#client = client;
    this.database = database;
    client.on('error', () => (this.#isOpen = false)).on('end', () => (this.#isOpen = false));
  }

  static async open(
    { address, database, applicationName, settings, agentSessions }: SessionOptions,
    signal: AbortSignal,
  ): Promise<Session> {
    const { default: pg } = await import('pg');
    const client = new pg.Client({
      ...address,
      // A function, so that pg does not go looking in PGPASSWORD and ~/.pgpass.
      password: () => address.password ?? Promise.reject(new Error('Postgres wants a password; give one in --connstr')),
      database,
      ssl: false,
      application_name: applicationName,
      options: startupOptions(settings),
    });
    const session = new Session(client, database);
    const pid = new Promise<number>((resolve) => client.once('connect', () => resolve(session.pid)));
    const leave = agentSessions?.begin(database, applicationName, pid);
    client.once('end', () => leave?.(Boolean(session.pid)));
    await session.#unlessCut('connecting to Postgres', CONNECT_TIMEOUT_MS, signal, () => client.connect());
    return session;
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** The backend's process id. */
  get pid(): number {
    return (this.#client as Client & { processID: number }).processID;
  }

  /** One statement. Give a `name` to have it prepared once. */
  async query<Row extends object = Record<string, unknown>>(
    sql: string | QueryConfig,
    values?: unknown[],
  ): Promise<Row[]> {
    const result: QueryResult<Row> = await this.#client.query(sql, values);
    return result.rows;
  }

  /** The only row of a statement that always has one. */
  async one<Row extends object>(sql: string | QueryConfig, values?: unknown[]): Promise<Row> {
    const [row] = await this.query<Row>(sql, values);
    if (row === undefined) throw new Error('Postgres returned no row');
    return row;
  }

  /** Single statements, sent in one round trip. Several run as one transaction. Throws a `BatchError`. */
  async batch(statements: readonly string[]): Promise<void> {
    let completed = 0;
    const countStatement = (): number => completed++;
    this.#client.connection.on('commandComplete', countStatement);
    try {
      await this.#client.query(statements.join(';\n'));
    } catch (error) {
      throw new BatchError(Math.min(completed, statements.length - 1), error);
    } finally {
      this.#client.connection.off('commandComplete', countStatement);
    }
  }

  /** Runs `work`, and cuts the connection if the signal aborts, which fails whatever it is waiting for. */
  async during<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    const release = onAbort(signal, () => this.destroy());
    try {
      return await work();
    } catch (error) {
      signal?.throwIfAborted();
      throw error;
    } finally {
      release();
    }
  }

  /** As `during`, and also cuts it after `ms`. Cheaper than `withDeadline`, whose signal is slow to make. */
  async within<T>(
    what: string,
    ms: number,
    signal: AbortSignal | undefined,
    work: (session: Session) => Promise<T>,
  ): Promise<T> {
    let timeout: TimeoutError | undefined;
    const timer = setTimeout(() => {
      timeout = TimeoutError.after(what, ms);
      this.destroy();
    }, ms);
    try {
      return await this.during(signal, () => work(this));
    } catch (error) {
      throw timeout ?? error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Resolves once the backend has let go of the database. */
  async close(): Promise<void> {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    await this.#unlessCut('closing a connection', 1000, undefined, () => this.#client.end()).catch(() => undefined);
  }

  destroy(): void {
    this.#isOpen = false;
    this.#client.connection.stream.destroy();
  }

  async #unlessCut(
    what: string,
    ms: number,
    signal: AbortSignal | undefined,
    work: () => Promise<unknown>,
  ): Promise<void> {
    try {
      await withDeadline(what, ms, signal, work);
    } catch (error) {
      this.destroy();
      throw error;
    }
  }
}
