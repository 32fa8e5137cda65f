import type { Admin } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import { didYouMean, refuse, shown } from '../../spec/problems.ts';
import { Semaphore } from '../../system/semaphore.ts';
import { withDeadline } from '../../system/time.ts';
import { namingBlockers } from '../blockers.ts';

/** Long enough to download and install a large extension. */
const REQUEST_TIMEOUT_MS = 300_000;

export class NoSuchDatabaseError extends Error {}

/** By route and database. Two equal grants or installs at once would fail on each other's catalog rows. */
const turns = new Map<string, Semaphore>();

/** Does a request's work on a connection of its own, so that it holds up neither other routes nor a reconfiguration. */
export async function withRequestSession<T>(
  admin: Admin,
  route: string,
  database: string,
  signal: AbortSignal,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const key = `${route} ${database}`;
  const turn = turns.get(key) ?? new Semaphore(1);
  turns.set(key, turn);
  try {
    return await withDeadline('the request', REQUEST_TIMEOUT_MS, signal, (limit) =>
      turn.run(limit, () =>
        admin.useAlone(database, route, limit, (session) => namingBlockers(admin, session, () => work(session))),
      ),
    );
  } finally {
    if (turn.inUse === 0) turns.delete(key);
  }
}

/** Throws unless a database that a request names can be entered. */
export async function requireDatabase(admin: Admin, name: string, signal: AbortSignal): Promise<void> {
  const databases = await admin.observe(signal, (session) =>
    session.query<{ name: string; isOpen: boolean }>(
      'SELECT datname AS name, datallowconn AND datconnlimit <> -2 AS "isOpen" FROM pg_database',
    ),
  );
  const database = databases.find((candidate) => candidate.name === name);
  if (!database) {
    const suggestion = didYouMean(
      name,
      databases.map((other) => other.name),
    );
    throw new NoSuchDatabaseError(`database ${shown(name)} does not exist${suggestion}`);
  }
  if (!database.isOpen) refuse('database', `database ${shown(name)} does not allow connections`);
}
