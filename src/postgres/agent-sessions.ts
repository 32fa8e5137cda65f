/** How long Postgres may take to show a finished session in its statistics. */
const STATISTICS_DELAY_MS = 3000;

interface SessionsInDatabase {
  open: number;
  /** Sessions that the statistics have yet to show. */
  unseen: number;
  lastLeftAt: number;
}

/** The agent's own sessions in databases, so that the activity monitor does not take them for users. */
export class AgentSessions {
  readonly #byDatabase = new Map<string, SessionsInDatabase>();

  /** Call before connecting. Returns the function to call afterwards, with whether a session came about. */
  begin(database: string): (connected: boolean) => void {
    const own = this.#current(database) ?? { open: 0, unseen: 0, lastLeftAt: 0 };
    this.#byDatabase.set(database, own);
    own.open++;
    own.unseen++;
    return (connected) => {
      own.open--;
      own.lastLeftAt = performance.now();
      if (!connected) own.unseen = Math.max(0, own.unseen - 1);
    };
  }

  /** Whether the agent may account for a change in the time that sessions have spent in the database. */
  isRecent(database: string): boolean {
    return this.#current(database) !== undefined;
  }

  /** How many of these new sessions were the agent's. Each one is claimed once. */
  claim(database: string, sessions: number): number {
    const own = this.#current(database);
    const claimed = Math.min(sessions, own?.unseen ?? 0);
    if (own) own.unseen -= claimed;
    return claimed;
  }

  /** Drops old entries, so that memory does not grow with every database ever entered. */
  forgetOld(): void {
    for (const database of this.#byDatabase.keys()) this.#current(database);
  }

  #current(database: string): SessionsInDatabase | undefined {
    const own = this.#byDatabase.get(database);
    if (!own || own.open > 0 || performance.now() - own.lastLeftAt < STATISTICS_DELAY_MS) return own;
    this.#byDatabase.delete(database);
    return undefined;
  }
}
