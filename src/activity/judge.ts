import type { ActivityCause } from '../api/activity.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import type { Spec } from '../spec/spec.ts';
import { type Backend, isClient, isReplicating, isStarting, workOf } from './backends.ts';
import type { Sample } from './sample.ts';
import { ShortSessions } from './short-sessions.ts';

/** Neon's own monitoring connects to these. */
const NEON_SYSTEM_DATABASES = [MAINTENANCE_DATABASE, 'template0', 'template1'];

const EXCLUSIVE_BACKUP: ActivityCause = { kind: 'session', who: null, database: null, detail: 'base backup' };

export interface Verdict {
  /** What is at work at this moment. */
  busy: ActivityCause[];
  /** The latest activity since the previous sample. `at` is on the wall clock, and serves only to be shown. */
  latest: { at: number; cause: ActivityCause } | undefined;
}

/** Tells from one sample after another what was a user's work. It compares times only for being equal or not. */
export class Judge {
  readonly #shortSessions = new ShortSessions();
  /** The previous sample's clients by pid, the agent's left out. */
  #clients = new Map<number, Backend>();
  /** There is a new one for each run of Postgres. */
  #admin: Admin | undefined;

  /** `lookedAt` is when the sample was asked for, on the monotonic clock. */
  judge(sample: Sample, lookedAt: number, admin: Admin, spec: Spec): Verdict {
    const followsStart = admin !== this.#admin;
    const own = admin.agentSessions.recognise(sample.backends.filter(isClient));
    const others = sample.backends.filter(({ pid }) => !own.has(pid));
    const counts = (backend: Backend): boolean => !isIgnored(backend, spec, admin.address.user);

    const before = followsStart ? new Map<number, Backend>() : this.#clients;
    // Until a client has logged in it has no role, and is no session.
    const clients = others.filter((backend) => isClient(backend) && backend.role !== null);
    const present = new Map(clients.map((client) => [client.pid, client]));
    [this.#admin, this.#clients] = [admin, present];

    const usedDatabases = this.#shortSessions.databasesUsed(admin, {
      databases: sample.databases,
      arrived: clients.filter(({ pid }) => !before.has(pid)),
      left: [...before.values()].filter((client) => !present.has(client.pid) && counts(client)),
      lookedAt,
      followsStart,
    });
    const database = usedDatabases.find((name) => !isIgnoredDatabase(name, spec));
    const busy = others.filter(counts).flatMap((backend) => workOf(backend) ?? []);
    if (sample.isInExclusiveBackup) busy.push(EXCLUSIVE_BACKUP);

    const cause = busy[0] ?? (database === undefined ? undefined : { kind: 'session' as const, who: null, database });
    if (cause) return { busy, latest: { at: Date.now(), cause } };
    const haveWorked = clients.filter(
      (client) => counts(client) && !isStarting(client) && client.stateChange !== before.get(client.pid)?.stateChange,
    );
    return { busy, latest: latestStatement(haveWorked) };
  }
}

function isIgnored(backend: Backend, { activity, storage }: Spec, adminRole: string): boolean {
  const { role, database, applicationName } = backend;
  const isNeonMonitoring = storage.kind === 'neon' && role === adminRole && isClient(backend);
  return (
    isNeonMonitoring ||
    (activity.ignoreReplication && isReplicating(backend)) ||
    (role !== null && activity.ignoreRoles.includes(role)) ||
    (database !== null && activity.ignoreDatabases.includes(database)) ||
    activity.ignoreApplications.includes(applicationName)
  );
}

function isIgnoredDatabase(name: string, { activity, storage }: Spec): boolean {
  return activity.ignoreDatabases.includes(name) || (storage.kind === 'neon' && NEON_SYSTEM_DATABASES.includes(name));
}

function latestStatement(clients: Backend[]): Verdict['latest'] {
  const statements = clients.map(({ stateChange, role, database }) => ({
    at: stateChange === null ? Date.now() : Date.parse(stateChange),
    cause: { kind: 'query' as const, who: role, database },
  }));
  return statements.sort((a, b) => b.at - a.at)[0];
}
