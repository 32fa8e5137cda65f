import { codeOf } from '../system/errors.ts';
import { Semaphore } from '../system/semaphore.ts';
import { sleep, withDeadline } from '../system/time.ts';
import { AgentSessions } from './agent-sessions.ts';
import { type AdminAddress, Session } from './session.ts';

/** Where the agent keeps its bookkeeping, and connects unless it has work elsewhere. */
export const MAINTENANCE_DATABASE = 'postgres';
export const LOCK_TIMEOUT_SECONDS = 5;
const OBSERVING = 'a query to Postgres';
const OBSERVE_TIMEOUT_MS = 5000;
const FREE_SLOT_WAIT_MS = 10_000;
const TOO_MANY_CONNECTIONS = '53300';

/** Everything that a database's owner could set to stop, mislead or spy on the admin. */
function pinnedSettings(user: string, majorVersion: number): Record<string, string> {
  return {
    role: user,
    search_path: '',
    default_transaction_read_only: 'off',
    default_transaction_isolation: 'read committed',
    statement_timeout: '0',
    lock_timeout: `${LOCK_TIMEOUT_SECONDS}s`,
    idle_in_transaction_session_timeout: '0',
    idle_session_timeout: '0',
    ...(majorVersion >= 17 && { transaction_timeout: '0' }),
    standard_conforming_strings: 'on',
    array_nulls: 'on',
    transform_null_equals: 'off',
    exit_on_error: 'off',
    local_preload_libraries: '',
    default_tablespace: '',
    default_table_access_method: 'heap',
    client_min_messages: 'error',
    DateStyle: 'ISO',
    extra_float_digits: '1',
    bytea_output: 'hex',
    quote_all_identifiers: 'off',
    jit: 'off',
    track_activities: 'on',
    'plpgsql.extra_errors': 'none',
    // The agent's statements carry password verifiers.
    log_statement: 'none',
    log_min_duration_statement: '-1',
    log_min_error_statement: 'panic',
    'pg_stat_statements.track_utility': 'off',
    'pgaudit.log': 'none',
  };
}

/**
 * The agent's connections to its Postgres: at most `concurrency` for work, and one that only looks. With the default of
 * one, they fit in the slots that Postgres reserves for superusers.
 */
export class Admin {
  readonly address: AdminAddress;
  readonly majorVersion: number;
  readonly agentSessions: AgentSessions;
  /** What every session starts with. */
  readonly settings: Record<string, string>;
  readonly #workers = new Semaphore(1);
  readonly #observerTurn = new Semaphore(1);
  /** Kept between uses. Sessions in other databases are not: they would be in the way of DROP and TEMPLATE. */
  #idle: Session | undefined;
  #observer: Session | undefined;
  #isClosed = false;
  #isStarting = false;

  constructor(
    address: AdminAddress,
    majorVersion: number,
    settings: Record<string, string>,
    agentSessions = new AgentSessions(),
  ) {
    this.address = address;
    this.majorVersion = majorVersion;
    this.agentSessions = agentSessions;
    this.settings = { ...pinnedSettings(address.user, majorVersion), ...settings };
  }

  get isStarting(): boolean {
    return this.#isStarting;
  }

  get concurrency(): number {
    return this.#workers.capacity;
  }

  set concurrency(connections: number) {
    this.#workers.capacity = connections;
  }

  /** Lends a session, waiting for its turn. Do not nest calls: with a concurrency of one the inner would never run. */
  use<T>(database: string, signal: AbortSignal, work: (session: Session) => Promise<T>): Promise<T> {
    return this.#workers.run(signal, async () => {
      const idle = this.#idle;
      if (database !== MAINTENANCE_DATABASE) {
        if (idle && this.#workers.inUse >= this.concurrency) await this.#takeIdle()?.close();
        return this.useAlone(database, 'apply', signal, work);
      }
      const session = this.#takeIdle() ?? (await this.#open(database, 'apply', signal));
      try {
        const result = await session.during(signal, () => work(session));
        if (!this.#idle && !this.#isClosed) this.#idle = session;
        return result;
      } finally {
        // After a failure it may be inside a transaction, or under another role.
        if (this.#idle !== session) await session.close();
      }
    });
  }

  /** A session of its own, outside the limit, for long work that must not hold up a reconfiguration. */
  async useAlone<T>(
    database: string,
    purpose: string,
    signal: AbortSignal,
    work: (session: Session) => Promise<T>,
  ): Promise<T> {
    const session = await this.#open(database, purpose, signal);
    try {
      return await session.during(signal, () => work(session));
    } finally {
      await session.close();
    }
  }

  /** While `work` runs, no client has been told that the compute is up, so the concurrency may be raised for it. */
  async duringStart<T>(work: () => Promise<T>): Promise<T> {
    const { concurrency } = this;
    this.#isStarting = true;
    try {
      return await work();
    } finally {
      this.#isStarting = false;
      this.concurrency = concurrency;
    }
  }

  /** The session for quick questions that take no locks, so it answers even while all others are blocked. */
  observe<T>(signal: AbortSignal | undefined, work: (session: Session) => Promise<T>): Promise<T> {
    const ready = this.#observerTurn.inUse === 0 && this.#observer?.isOpen ? this.#observer : undefined;
    if (ready) return this.#observerTurn.run(signal, () => ready.within(OBSERVING, OBSERVE_TIMEOUT_MS, signal, work));
    return withDeadline(OBSERVING, OBSERVE_TIMEOUT_MS, signal, (limit) =>
      this.#observerTurn.run(limit, async () => {
        const session = this.#observer?.isOpen
          ? this.#observer
          : await this.#open(MAINTENANCE_DATABASE, 'monitor', limit);
        this.#observer = session;
        return session.during(limit, () => work(session));
      }),
    );
  }

  /** The next use then gets a backend that has cached nothing. */
  async closeIdle(): Promise<void> {
    await this.#takeIdle()?.close();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    const sessions = [this.#takeIdle(), this.#observer].filter((session) => session !== undefined);
    await Promise.all(sessions.map((session) => session.close()));
  }

  #takeIdle(): Session | undefined {
    const session = this.#idle;
    this.#idle = undefined;
    return session?.isOpen ? session : undefined;
  }

  async #open(database: string, purpose: string, signal: AbortSignal): Promise<Session> {
    const options = {
      address: this.address,
      database,
      applicationName: `compute_ctl:${purpose}`,
      settings: this.settings,
      agentSessions: this.agentSessions,
    };
    for (const giveUpAt = performance.now() + FREE_SLOT_WAIT_MS; ;) {
      if (this.#isClosed) throw new Error('Postgres is stopping');
      try {
        return await Session.open(options, signal);
      } catch (error) {
        // The agent's other sessions may hold the last slots; one of them will finish.
        if (codeOf(error) !== TOO_MANY_CONNECTIONS || performance.now() > giveUpAt) throw error;
        await this.#takeIdle()?.close();
        await sleep(50, signal);
      }
    }
  }
}
