import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import { didYouMean, refuse, shown } from '../../spec/problems.ts';
import { withDeadline } from '../../system/time.ts';
import { namingBlockers } from '../blockers.ts';

/** Long enough to download and install a large extension. */
const REQUEST_TIMEOUT_MS = 300_000;

export class NoSuchDatabaseError extends Error {}

/** Does a request's work in a database, within the limit on the agent's connections. */
export function withRequestSession<T>(
  admin: Admin,
  database: string,
  signal: AbortSignal,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  return withDeadline('the request', REQUEST_TIMEOUT_MS, signal, (limit) =>
    admin.use(database, limit, (session) => namingBlockers(admin, session, () => work(session))),
  );
}

/** Throws unless a database that a request names can be entered. */
export async function requireDatabase(admin: Admin, name: string, signal: AbortSignal): Promise<void> {
  const databases = await withRequestSession(admin, MAINTENANCE_DATABASE, signal, (session) =>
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
