import type { Admin } from '../postgres/admin.ts';

/** What a load balancer needs to know of a server. */
export interface Role {
  isInRecovery: boolean;
  /** How far replay is behind the source. Null unless WAL is streaming in, since only then is the source's end known. */
  lagBytes: number | null;
}

const ROLE = `
  SELECT pg_is_in_recovery() AS "isInRecovery", (
    SELECT greatest(latest_end_lsn - pg_last_wal_replay_lsn(), 0)::float8
    FROM pg_stat_get_wal_receiver() WHERE status = 'streaming'
  ) AS "lagBytes"`;

const questions = new WeakMap<Admin, Promise<Role | undefined>>();

/** Undefined if Postgres does not answer. Anyone may ask without a token, so all who ask at once share one query. */
export function askRole(admin: Admin): Promise<Role | undefined> {
  const question =
    questions.get(admin) ??
    admin
      .observe(undefined, (session) => session.one<Role>({ name: 'role', text: ROLE }))
      .catch(() => undefined)
      .finally(() => questions.delete(admin));
  questions.set(admin, question);
  return question;
}
