import type { Grants } from '../../api/catalog.ts';
import type { Admin } from '../../postgres/admin.ts';
import { quoteName } from '../../postgres/quoting.ts';
import { refuse, shown } from '../../spec/problems.ts';
import { requireDatabase, visit } from './visit.ts';

/** To GRANT, `public` means everyone, in quotes too. */
const HELD = `
  SELECT role.oid IS NOT NULL AS "hasRole", schema.oid IS NOT NULL AS "hasSchema",
    ARRAY(SELECT privilege_type FROM aclexplode(coalesce(nspacl, acldefault('n', nspowner))) WHERE grantee = role.oid) AS held
  FROM (SELECT CASE WHEN $1::name = 'public' THEN 0 ELSE (SELECT oid FROM pg_authid WHERE rolname = $1) END AS oid) role
    LEFT JOIN pg_namespace schema ON nspname = $2`;

/** Grants only what is missing, so it also succeeds on a replica whose primary has had the same request. */
export async function grantOnSchema(admin: Admin, request: Grants, signal: AbortSignal): Promise<void> {
  const { database, schema, role, privileges } = request;
  await requireDatabase(admin, database, signal);
  await visit(admin, database, signal, async (session) => {
    const found = await session.one<{ hasRole: boolean; hasSchema: boolean; held: string[] }>(HELD, [role, schema]);
    if (!found.hasRole) refuse('role', `role ${shown(role)} does not exist`);
    if (!found.hasSchema) refuse('schema', `database ${shown(database)} has no schema ${shown(schema)}`);
    const missing = [...new Set(privileges)].filter((privilege) => !found.held.includes(privilege));
    if (missing.length === 0) return;
    await session.batch([`GRANT ${missing.join(', ')} ON SCHEMA ${quoteName(schema)} TO ${quoteName(role)}`]);
  });
}
