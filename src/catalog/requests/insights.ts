import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { quoteName } from '../../postgres/quoting.ts';
import type { Session } from '../../postgres/session.ts';
import { codeOf } from '../../system/errors.ts';
import { holdSchema } from '../read/own-table.ts';
import { withRequestSession } from './request-session.ts';

const NOT_PRELOADED = '55000';

/** The view is found through its extension, because anyone may have made one of that name. */
const LOCATION = `
  SELECT nspname AS schema, pg_is_in_recovery() OR owner.rolsuper AS "needsNoHold"
  FROM pg_extension
    JOIN pg_namespace schema ON schema.oid = extnamespace
    JOIN pg_authid owner ON owner.oid = CASE WHEN nspowner = 'pg_database_owner'::regrole
      THEN (SELECT datdba FROM pg_database WHERE datname = current_database()) ELSE nspowner END
  WHERE extname = 'pg_stat_statements'`;

/** The 100 statements with the highest mean time, as JSON text: a `queryid` does not fit in a JavaScript number. */
export async function slowestStatements(admin: Admin, signal: AbortSignal): Promise<string> {
  try {
    return await withRequestSession(admin, 'insights', MAINTENANCE_DATABASE, signal, async (session) => {
      await session.query('BEGIN');
      const schema = await findSchema(session);
      const statements = schema === undefined ? '[]' : await readStatements(session, schema);
      await session.query('ROLLBACK');
      return statements;
    });
  } catch (error) {
    if (codeOf(error) === NOT_PRELOADED) return '[]';
    throw error;
  }
}

async function findSchema(session: Session): Promise<string | undefined> {
  const locate = async (): Promise<{ schema: string; needsNoHold: boolean } | undefined> =>
    (await session.query<{ schema: string; needsNoHold: boolean }>(LOCATION))[0];
  const found = await locate();
  if (!found || found.needsNoHold) return found?.schema;
  const isStillThere = (await holdSchema(session, found.schema)) && (await locate())?.schema === found.schema;
  return isStillThere ? found.schema : undefined;
}

async function readStatements(session: Session, schema: string): Promise<string> {
  const { statements } = await session.one<{ statements: string }>(`
    SELECT coalesce(json_agg(slow), '[]')::text AS statements FROM (
      SELECT * FROM ${quoteName(schema)}.pg_stat_statements WHERE pg_get_userbyid(userid) <> current_user
      ORDER BY mean_plan_time + mean_exec_time DESC LIMIT 100) slow`);
  return statements;
}
