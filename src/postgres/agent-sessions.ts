/** How long Postgres may take to show a session in its statistics. */
export const STATISTICS_DELAY_MS = 2000;

/** A client's backend, as pg_stat_activity shows it. */
export interface ClientBackend {
  pid: number;
  database: string | null;
  applicationName: string;
}

/** Its times are on the monotonic clock. */
interface AgentSession {
  database: string;
  applicationName: string;
  pid?: number;
  connectedAt?: number;
  endedAt?: number;
  /** Whether the statistics have yet to show it. */
  isUncounted: boolean;
}

/** The agent's own sessions, so that the activity monitor does not take them for users. */
export class AgentSessions {
  readonly #sessions = new Set<AgentSession>();

  /**
   * Call before connecting. `pid` settles once Postgres has told it, which a program such as pg_dump never passes on.
   * Returns the function to call afterwards, with whether a session came about.
   */
  begin(database: string, applicationName = '', pid?: Promise<number>): (connected: boolean) => void {
    const session: AgentSession = { database, applicationName, isUncounted: true };
    this.#sessions.add(session);
    void pid?.then((known) => Object.assign(session, { pid: known, connectedAt: performance.now() }));
    return (connected) => {
      session.endedAt ??= performance.now();
      session.isUncounted &&= connected;
      if (!connected) this.#sessions.delete(session);
    };
  }

  /**
   * The pids of those backends that are the agent's. Any client can choose a name, so a name counts only for a session
   * whose pid is not known, and only if no more backends bear it than there are such sessions.
   */
  recognise(backends: readonly ClientBackend[]): Set<number> {
    const own = new Set<number>();
    const pids = new Set(backends.map(({ pid }) => pid));
    for (const session of this.#sessions) {
      if (session.pid === undefined || !pids.has(session.pid)) continue;
      own.add(session.pid);
      // A backend whose connection was cut goes on until its statement ends.
      if (session.endedAt !== undefined) session.endedAt = performance.now();
    }
    const withoutPid = [...this.#sessions].filter(({ pid }) => pid === undefined);
    for (const session of withoutPid) {
      const isAlike = ({ database, applicationName }: Omit<ClientBackend, 'pid'>): boolean =>
        database === session.database && applicationName === session.applicationName;
      const bearers = backends.filter((backend) => isAlike(backend) && !own.has(backend.pid));
      if (bearers.length <= withoutPid.filter(isAlike).length) for (const { pid } of bearers) own.add(pid);
    }
    return own;
  }

  /** How many of these sessions, new in the statistics, were the agent's. Each one is claimed once. */
  claim(database: string, count: number): number {
    if (count === 0) return 0;
    const uncounted = [...this.#sessions].filter((session) => session.database === database && session.isUncounted);
    const claimed = uncounted.slice(0, count);
    for (const session of claimed) session.isUncounted = false;
    return claimed.length;
  }

  /** The statistics have shown these already, or never will. No client's session may be taken for one of them. */
  claimConnectedBefore(time: number): void {
    for (const session of this.#sessions) if ((session.connectedAt ?? Infinity) < time) session.isUncounted = false;
  }

  /** Call after each look at the statistics, with the time at which it began. */
  forgetOld(lookedAt: number): void {
    const longAgo = lookedAt - STATISTICS_DELAY_MS;
    this.claimConnectedBefore(longAgo);
    for (const session of this.#sessions) if ((session.endedAt ?? Infinity) < longAgo) this.#sessions.delete(session);
  }
}
