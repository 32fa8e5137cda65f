import type { Session } from '../../postgres/session.ts';

/** Stands for the objects that belong to no database: databases themselves, tablespaces, parameters, memberships. */
export const SHARED_OBJECTS = 0;

/** For each role's OID, the OIDs of the databases where it owns something or appears in a grant or a policy. */
export type RoleDependencies = ReadonlyMap<number, ReadonlySet<number>>;

export async function readRoleDependencies(session: Session, roleOids: number[]): Promise<RoleDependencies> {
  const rows = await session.query<{ role: number; databases: number[] }>(
    `SELECT refobjid AS role, array_agg(DISTINCT dbid) AS databases FROM pg_shdepend
     WHERE refclassid = 'pg_authid'::regclass AND refobjid = ANY ($1::oid[]) GROUP BY refobjid`,
    [roleOids],
  );
  return new Map(rows.map(({ role, databases }) => [role, new Set(databases)]));
}
