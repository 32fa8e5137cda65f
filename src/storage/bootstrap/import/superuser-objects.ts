import type { Admin } from '../../../postgres/admin.ts';
import { MAINTENANCE_DATABASE } from '../../../postgres/admin.ts';
import { quoteName } from '../../../postgres/quoting.ts';
import { log } from '../../../telemetry/log.ts';
import { listSome } from './plan.ts';

/**
 * What a role has that runs code, or reads and writes, with that role's rights no matter who sets it off. ANALYZE runs
 * the expressions of indexes and statistics and a range's difference function; a foreign key's action runs triggers and
 * checks. Policies and user mappings are here because they cannot pass to another role.
 */
const ACTS_AS_OWNER = `
  WITH role AS (SELECT oid FROM pg_authid WHERE rolname = $1)
  SELECT pg_describe_object(catalog, oid, 0) AS object FROM (
    SELECT 'pg_proc'::regclass AS catalog, oid FROM pg_proc WHERE proowner = (TABLE role) AND prosecdef
    UNION ALL SELECT 'pg_class'::regclass, oid FROM pg_class c WHERE relowner = (TABLE role) AND (
      relkind = 'f'
      OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid)
      OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND (indexprs IS NOT NULL OR indpred IS NOT NULL))
      OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = c.oid AND stxexprs IS NOT NULL)
      OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f'
        AND (confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r')))
      OR relkind IN ('r', 'p') AND EXISTS (SELECT FROM pg_range WHERE rngsubdiff::oid >= 16384)
      OR relkind = 'p' AND EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = c.oid AND partexprs IS NOT NULL)
      OR relhassubclass AND EXISTS (SELECT FROM pg_foreign_table))
    UNION ALL SELECT 'pg_policy'::regclass, oid FROM pg_policy WHERE (TABLE role) = ANY (polroles)
    UNION ALL SELECT 'pg_user_mapping'::regclass, oid FROM pg_user_mapping WHERE umuser = (TABLE role)
  ) objects LIMIT 100`;

/**
 * Passes what a superuser's stand-in owns to that superuser, unless some of it would then run as one. In that case all
 * of it stays, so that its views and functions can still reach its tables.
 */
export async function reassignSuperuserObjects(
  admin: Admin,
  databases: string[],
  [superuser, standIn]: [string, string],
  signal: AbortSignal,
): Promise<void> {
  const dangers: string[] = [];
  for (const database of databases) {
    const found = await admin.useAlone(database, 'import', signal, (session) =>
      session.query<{ object: string }>(ACTS_AS_OWNER, [standIn]),
    );
    dangers.push(...found.map(({ object }) => `${object} in ${quoteName(database)}`));
  }
  const reassign = `REASSIGN OWNED BY ${quoteName(standIn)} TO ${quoteName(superuser)}`;
  if (dangers.length > 0) {
    log.warn(
      `what ${quoteName(superuser)} owned at the source belongs to the plain role ${quoteName(standIn)} here, because ` +
        `some of it would run as a superuser: ${listSome(dangers)}; if you trust it, run ${reassign} in each database`,
    );
    return;
  }
  for (const database of databases) {
    await admin.useAlone(database, 'import', signal, (session) =>
      session.batch([reassign, `DROP OWNED BY ${quoteName(standIn)}`]),
    );
  }
  await admin.useAlone(MAINTENANCE_DATABASE, 'import', signal, (session) =>
    session.query(`DROP ROLE ${quoteName(standIn)}`),
  );
}
