import type { Admin } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import { codeOf } from '../system/errors.ts';

const LOOK_EVERY_MS = 500;
const LOCK_NOT_AVAILABLE = '55P03';

/** Without the text of their queries, which may hold anything. */
const BLOCKERS = `
  SELECT CASE WHEN blocker = 0 THEN 'a prepared transaction (see pg_prepared_xacts)'
    ELSE format('process %s (%s)', blocker, concat_ws(', ',
      'user ' || to_json(usename), 'database ' || to_json(datname), 'application ' || to_json(nullif(application_name, '')),
      coalesce(state, backend_type))) END AS who
  FROM unnest(pg_blocking_pids($1)) blocker LEFT JOIN pg_stat_activity ON pid = blocker
  LIMIT 5`;

/** Adds to a lock timeout who held the lock. Postgres can tell only during the wait, so slow work is watched. */
export async function namingBlockers<T>(admin: Admin, session: Session, work: () => Promise<T>): Promise<T> {
  let blockers: string[] = [];
  let look: Promise<void> | undefined;
  const lookOnce = async (): Promise<void> => {
    const rows = await admin
      .observe(undefined, (observer) => observer.query<{ who: string }>(BLOCKERS, [session.pid]))
      .catch(() => []);
    if (rows.length > 0) blockers = rows.map(({ who }) => who);
    look = undefined;
  };
  const timer = setInterval(() => void (look ??= lookOnce()), LOOK_EVERY_MS);
  try {
    return await work();
  } catch (error) {
    if (error instanceof Error && codeOf(error) === LOCK_NOT_AVAILABLE && blockers.length > 0) {
      error.message += `: blocked by ${blockers.join(' and ')}`;
    }
    throw error;
  } finally {
    clearInterval(timer);
  }
}
