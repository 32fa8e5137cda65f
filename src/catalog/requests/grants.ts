import type { Grants } from '../../api/catalog.ts';
import type { Admin } from '../../postgres/admin.ts';
import { refuse, shown } from '../../spec/problems.ts';
import { block } from '../steps.ts';
import { requireDatabase, withRequestSession } from './request-session.ts';

/** Stands for `public` in a list of privileges. */
const EVERYONE = 0;

const HELD = `
  SELECT oid,
    ARRAY(SELECT privilege_type FROM aclexplode(coalesce(nspacl, acldefault('n', nspowner))) WHERE grantee = $1) AS held
  FROM pg_namespace WHERE nspname = $2`;

/** Grants only what is missing, so it also succeeds on a replica whose primary has had the same request. */
export async function grantOnSchema(admin: Admin, request: Grants, signal: AbortSignal): Promise<void> {
  const { database, schema, role, privileges } = request;
  await requireDatabase(admin, database, signal);
  const roleOid = await findGrantee(admin, role, signal);
  await withRequestSession(admin, 'grants', database, signal, async (session) => {
    const [found] = await session.query<{ oid: number; held: string[] }>(HELD, [roleOid, schema]);
    if (!found) refuse('schema', `database ${shown(database)} has no schema ${shown(schema)}`);
    const missing = [...new Set(privileges)].filter((privilege) => !found.held.includes(privilege));
    if (missing.length === 0) return;
    const grantee = roleOid === EVERYONE ? "'PUBLIC'" : `${roleOid}::regrole`;
    const grant = `format('GRANT ${missing.join(', ')} ON SCHEMA %s TO %s', ${found.oid}::regnamespace, ${grantee})`;
    await session.batch([block(`BEGIN EXECUTE ${grant}; END`)]);
  });
}

/** Asked of the maintenance database: one in another encoding would convert the name, and then not find it. */
async function findGrantee(admin: Admin, role: string, signal: AbortSignal): Promise<number> {
  if (role === 'public') return EVERYONE;
  const [found] = await admin.observe(signal, (session) =>
    session.query<{ oid: number }>('SELECT oid FROM pg_authid WHERE rolname = $1', [role]),
  );
  return found?.oid ?? refuse('role', `role ${shown(role)} does not exist`);
}
