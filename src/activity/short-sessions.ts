import type { Admin } from '../postgres/admin.ts';
import { STATISTICS_DELAY_MS } from '../postgres/agent-sessions.ts';
import type { Backend } from './backends.ts';
import type { DatabaseStatistics, Sample } from './sample.ts';

export interface Changes {
  databases: Sample['databases'];
  /** Clients that the previous sample did not show. */
  arrived: Backend[];
  /** Clients that it showed, that are gone, and whose work would count. */
  left: Backend[];
  /** On the monotonic clock. */
  lookedAt: number;
  /** Whether Postgres has been started since the previous sample. */
  followsStart: boolean;
}

interface SeenClient {
  database: string | null;
  at: number;
}

/** Finds work that no sample showed, in the statistics of each database. They do not say whose it was. */
export class ShortSessions {
  #databases: Sample['databases'] | undefined;
  /** Clients that were seen, and that the statistics have yet to count. */
  #arrivals: SeenClient[] = [];
  #departures: SeenClient[] = [];

  databasesUsed(admin: Admin, changes: Changes): string[] {
    const { databases, arrived, left, lookedAt } = changes;
    const earlier = this.#databases;
    this.#databases = databases;
    if (!earlier) {
      // From Postgres 15 on a session is counted as it connects, so those are in these first figures.
      if (admin.majorVersion >= 15) admin.agentSessions.claimConnectedBefore(lookedAt);
      return [];
    }
    this.#arrivals.push(...arrived.map(({ database }) => ({ database, at: lookedAt })));
    this.#departures.push(...left.map(({ database }) => ({ database, at: lookedAt })));

    const mayBeUsed = databases === earlier && left.length === 0 ? [] : [...databases.values()];
    const used = mayBeUsed.filter((now) => this.#wasUsed(earlier.get(now.oid), now, admin, changes));

    const isRecent = ({ at }: SeenClient): boolean => lookedAt - at < STATISTICS_DELAY_MS;
    this.#arrivals = this.#arrivals.filter(isRecent);
    this.#departures = this.#departures.filter(isRecent);
    admin.agentSessions.forgetOld(lookedAt);
    return used.map(({ name }) => name);
  }

  #wasUsed(last: DatabaseStatistics | undefined, now: DatabaseStatistics, admin: Admin, changes: Changes): boolean {
    const { name, sessions, activeMs } = now;
    const isReset = last !== undefined && wasReset(last, now, admin.majorVersion);
    const newSessions = sessions - (isReset ? 0 : (last?.sessions ?? 0));
    const notTheAgents = newSessions - admin.agentSessions.claim(name, newSessions);
    if (notTheAgents > this.#claimArrivals(name, notTheAgents)) return true;
    // A reset may have wiped out the only trace of a session.
    if (isReset) return !changes.followsStart;

    // A client may have run one more statement just before it left.
    if (activeMs === null) return changes.left.some(({ database }) => database === name);
    return activeMs > (last?.activeMs ?? 0) && this.#departures.some(({ database }) => database === name);
  }

  #claimArrivals(name: string, count: number): number {
    if (count === 0) return 0;
    const claimed = new Set(this.#arrivals.filter(({ database }) => database === name).slice(0, count));
    this.#arrivals = this.#arrivals.filter((arrival) => !claimed.has(arrival));
    return claimed.size;
  }
}

function wasReset(last: DatabaseStatistics, now: DatabaseStatistics, majorVersion: number): boolean {
  // Postgres 14 also sets the time when a database is first entered.
  const isFirstUse = majorVersion < 15 && last.resetAt === null;
  return now.sessions < last.sessions || (now.resetAt !== last.resetAt && !isFirstUse);
}
