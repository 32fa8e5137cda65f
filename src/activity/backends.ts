import type { ActivityCause } from '../api/activity.ts';

/** A row of pg_stat_activity. */
export interface Backend {
  pid: number;
  /** `backend_type`. An extension's worker has one of the extension's choosing. */
  type: string;
  role: string | null;
  database: string | null;
  applicationName: string;
  state: string | null;
  stateChange: string | null;
  waitType: string | null;
  waitEvent: string | null;
  hasClient: boolean;
  isInTransaction: boolean;
  /** An autovacuum worker that has found a table. Most look through their database, find none, and leave. */
  isVacuuming: boolean;
  /** Its latest statement began a backup, which lasts only as long as the session. */
  beganBackup: boolean;
  /** `pg_stat_replication.state`. */
  walsenderState: string | null;
}

/**
 * The server's own processes in Postgres 14 to 18. They serve the others, or wait. A parallel worker is among them
 * because its leader is at work for as long as it is.
 */
const SERVER_PROCESSES = new Set([
  'archiver',
  'autovacuum launcher',
  'background writer',
  'checkpointer',
  'dead-end client backend',
  'io worker',
  'logical replication launcher',
  'parallel worker',
  'slotsync worker',
  'startup',
  'walreceiver',
  'walsummarizer',
  'walwriter',
]);
const SUBSCRIPTION_WORKER = /^logical replication .*worker$/;
/** Postgres shows no sign of a backup that a session has begun, and pgBackRest runs other statements during its own. */
const BACKUP_APPLICATION = 'pgBackRest [backup]';

export const isClient = ({ type }: Backend): boolean => type === 'client backend';

/** It has not been offered its first statement yet. */
export const isStarting = ({ state }: Backend): boolean => state === null || state === 'starting';

/** Whether a client could send it a statement. */
export function takesStatements(backend: Backend): boolean {
  const isStreaming = ['catchup', 'streaming', 'stopping'].includes(backend.walsenderState ?? '');
  return backend.hasClient && (isClient(backend) || (backend.type === 'walsender' && !isStreaming));
}

/** What it is doing for a user at this moment, if anything. */
export function workOf(backend: Backend): ActivityCause | undefined {
  const { type, role: who, database, state } = backend;
  if (SERVER_PROCESSES.has(type)) return undefined;
  if (isClient(backend)) return workOfClient(backend);
  if (SUBSCRIPTION_WORKER.test(type)) return { kind: 'subscription', who, database };
  if (type === 'autovacuum worker') {
    return backend.isVacuuming || state === 'disabled' ? { kind: 'autovacuum', who, database } : undefined;
  }
  if (type === 'walsender') {
    const cause: ActivityCause = { kind: 'walsender', who: backend.applicationName, database };
    if (backend.walsenderState === 'backup') return { ...cause, detail: 'base backup' };
    return backend.applicationName === 'walproposer' ? undefined : cause;
  }
  // Extensions report their state as they please: some say `active` while they sleep.
  const isAsleep = backend.waitType === 'Extension' || backend.waitType === 'Activity';
  const isWorking = backend.isInTransaction || (state === 'active' && !isAsleep);
  return isWorking ? { kind: 'query', who, database, detail: type } : undefined;
}

function workOfClient(backend: Backend): ActivityCause | undefined {
  const { role: who, database, state } = backend;
  if (isStarting(backend)) return undefined;
  if (state === 'disabled') return { kind: 'session', who, database, detail: 'track_activities is off' };
  if (state !== 'idle') return { kind: 'query', who, database };
  const isInBackup = backend.beganBackup || backend.applicationName === BACKUP_APPLICATION;
  return isInBackup ? { kind: 'session', who, database, detail: 'base backup' } : undefined;
}

/** Streaming in either direction, which takes up again after a stop. A base backup does not. */
export function isReplicating({ type, walsenderState }: Backend): boolean {
  return SUBSCRIPTION_WORKER.test(type) || (type === 'walsender' && walsenderState !== 'backup');
}

/** What a stop would cut off, whether or not it keeps the compute awake. */
export function unfinishedWorkOf(backend: Backend): ActivityCause | undefined {
  const work = workOf(backend);
  if (!takesStatements(backend)) {
    const takesUpAgain = work?.kind === 'autovacuum' || work?.kind === 'walsender';
    return takesUpAgain || (work?.kind === 'subscription' && !backend.isInTransaction) ? undefined : work;
  }
  if (isStarting(backend)) return undefined;
  // A backend says `idle` before it sends the end of its answer, and waits for its client only after.
  const awaitsStatement = backend.state === 'idle' && backend.waitEvent === 'ClientRead' && !backend.isInTransaction;
  if (awaitsStatement) return isClient(backend) ? work : undefined;
  return work ?? { kind: 'query', who: backend.role, database: backend.database };
}
