/** How long Postgres may take to show a finished session in its statistics. */
const STATISTICS_DELAY_MS = 3000;

interface VisitsToOne {
  open: number;
  /** Sessions that the statistics have yet to show. */
  unseen: number;
  lastLeftAt: number;
}

/** The agent's own visits to databases, so that the activity monitor does not take them for users. */
export class Visits {
  readonly #byDatabase = new Map<string, VisitsToOne>();

  /** Call before connecting. Returns the function to call afterwards, with whether a session came about. */
  begin(database: string): (connected: boolean) => void {
    const visits = this.#current(database) ?? { open: 0, unseen: 0, lastLeftAt: 0 };
    this.#byDatabase.set(database, visits);
    visits.open++;
    visits.unseen++;
    return (connected) => {
      visits.open--;
      visits.lastLeftAt = performance.now();
      if (!connected) visits.unseen = Math.max(0, visits.unseen - 1);
    };
  }

  /** Whether the agent may account for a change in the time that sessions have spent in the database. */
  isRecent(database: string): boolean {
    return this.#current(database) !== undefined;
  }

  /** How many of these new sessions were the agent's. Each visit is claimed once. */
  claim(database: string, sessions: number): number {
    const visits = this.#current(database);
    const claimed = Math.min(sessions, visits?.unseen ?? 0);
    if (visits) visits.unseen -= claimed;
    return claimed;
  }

  /** Drops old visits, so that memory does not grow with every database ever entered. */
  forgetOld(): void {
    for (const database of this.#byDatabase.keys()) this.#current(database);
  }

  #current(database: string): VisitsToOne | undefined {
    const visits = this.#byDatabase.get(database);
    if (!visits || visits.open > 0 || performance.now() - visits.lastLeftAt < STATISTICS_DELAY_MS) return visits;
    this.#byDatabase.delete(database);
    return undefined;
  }
}
