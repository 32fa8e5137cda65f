/** How long Postgres may take to show a session in its statistics. */
export const STATISTICS_DELAY_MS = 2000;

/** A client's backend, as pg_stat_activity shows it. */
export interface ClientBackend {
  pid: number;
  database: string | null;
  applicationName: string;
}

interface AgentSession {
  database: string;
  applicationName: string;
  pid: () => number | undefined;
  /** Whether the statistics have yet to show it. */
  isUncounted: boolean;
  /** These two are on the monotonic clock. */
  seenAt?: number;
  endedAt?: number;
}

/** The agent's own sessions, so that the activity monitor does not take them for users. */
export class AgentSessions {
  readonly #sessions = new Set<AgentSession>();

  /**
   * Call before connecting. `pid` gives the backend's once Postgres has told it, which a program such as pg_dump never
   * passes on. Returns the function to call afterwards, with whether a session came about.
   */
  begin(
    database: string,
    applicationName = '',
    pid: AgentSession['pid'] = () => undefined,
  ): (connected: boolean) => void {
    const session: AgentSession = { database, applicationName, pid, isUncounted: true };
    this.#sessions.add(session);
    return (connected) => {
      session.endedAt ??= performance.now();
      session.isUncounted &&= connected;
    };
  }

  /**
   * The pids of those backends that are the agent's. Any client can choose a name, so a name counts only for a session
   * whose pid is not known, and only if no more backends bear it than there are such sessions.
   */
  recognise(backends: readonly ClientBackend[]): Set<number> {
    const own = new Set<number>();
    const sessions = [...this.#sessions];
    const pids = new Set(backends.map(({ pid }) => pid));
    for (const session of sessions) {
      const pid = session.pid();
      if (pid === undefined || !pids.has(pid)) continue;
      own.add(pid);
      session.seenAt ??= performance.now();
      // A backend whose connection was cut goes on until its statement ends.
      if (session.endedAt !== undefined) session.endedAt = performance.now();
    }
    const withoutPid = sessions.filter((session) => session.pid() === undefined);
    for (const session of withoutPid) {
      const isAlike = ({ database, applicationName }: Omit<ClientBackend, 'pid'>): boolean =>
        database === session.database && applicationName === session.applicationName;
      const bearers = backends.filter((backend) => isAlike(backend) && !own.has(backend.pid));
      if (bearers.length <= withoutPid.filter(isAlike).length) for (const { pid } of bearers) own.add(pid);
    }
    return own;
  }

  /** Whether the agent may account for a change in the time that sessions have spent in the database. */
  isRecent(database: string): boolean {
    return [...this.#sessions].some((session) => session.database === database);
  }

  /** How many of these new sessions were the agent's. Each one is claimed once. */
  claim(database: string, count: number): number {
    const uncounted = [...this.#sessions].filter((session) => session.database === database && session.isUncounted);
    const claimed = uncounted.slice(0, count);
    for (const session of claimed) session.isUncounted = false;
    return claimed.length;
  }

  /** Call after each look at the statistics, with the time at which it began. */
  forgetOld(lookedAt = performance.now()): void {
    const isOld = (time: number | undefined): boolean => time !== undefined && lookedAt - time > STATISTICS_DELAY_MS;
    for (const session of this.#sessions) {
      // Its count was lost in a reset, and a client's must not be taken for it.
      if (isOld(session.seenAt)) session.isUncounted = false;
      if (isOld(session.endedAt)) this.#sessions.delete(session);
    }
  }
}
