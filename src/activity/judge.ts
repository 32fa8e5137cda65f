import type { ActivityCause } from '../api/activity.ts';
import type { AgentSessions } from '../postgres/agent-sessions.ts';
import type { DatabaseStatistics, Sample } from './sample.ts';

export interface LastActivity {
  /** Milliseconds since the epoch. */
  at: number;
  cause: ActivityCause;
}

/** The databases whose session statistics have risen by more than the agent's own sessions explain. */
export function databasesUsed(
  before: DatabaseStatistics[],
  after: DatabaseStatistics[],
  agentSessions: AgentSessions,
): string[] {
  const earlier = new Map(before.map((database) => [database.oid, database]));
  return after
    .filter(({ oid, name, sessions, activeMs }) => {
      const last = earlier.get(oid) ?? { sessions: 0, activeMs: 0 };
      // A count that has fallen was reset, and has begun again from zero.
      const newSessions = sessions < last.sessions ? sessions : sessions - last.sessions;
      return (
        newSessions > agentSessions.claim(name, newSessions) ||
        (activeMs > last.activeMs && !agentSessions.isRecent(name))
      );
    })
    .map(({ name }) => name);
}

/** The latest activity that a sample shows. */
export function latestActivity(sample: Sample, usedDatabases: string[], now: number): LastActivity | undefined {
  const { busy, latestIdle: idle } = sample;
  if (busy[0]) return { at: now, cause: busy[0] };
  const idleCause: ActivityCause | null = idle && { kind: 'query', who: idle.who, database: idle.database };
  const [database] = usedDatabases;
  if (database !== undefined) {
    const isExplained = idleCause && usedDatabases.includes(idleCause.database ?? '');
    return { at: now, cause: isExplained ? idleCause : { kind: 'session', who: null, database } };
  }
  return idle && idleCause ? { at: Math.floor(idle.at), cause: idleCause } : undefined;
}
