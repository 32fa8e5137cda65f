import type { Session } from '../../postgres/session.ts';
import type { RoleFlag } from '../../spec/spec.ts';

export interface Role extends Record<RoleFlag, boolean> {
  oid: number;
  name: string;
  password: string | null;
  connectionLimit: number;
  /** Milliseconds since the epoch, or ±Infinity. */
  validUntil: number | null;
}

/** Few columns and no JSON: with many roles this query is most of what an unchanged spec costs. */
const ROLES = `
  SELECT oid, rolname AS name, rolpassword AS password, rolconnlimit AS "connectionLimit",
    date_part('epoch', rolvaliduntil) * 1000 AS "validUntil",
    concat(rolcanlogin, rolsuper, rolcreatedb, rolcreaterole, rolinherit, rolreplication, rolbypassrls) AS flags
  FROM pg_authid`;

export async function readRoles(session: Session): Promise<Role[]> {
  const rows = await session.query<Omit<Role, RoleFlag> & { flags: string }>({ name: 'roles', text: ROLES });
  return rows.map(({ oid, name, password, connectionLimit, validUntil, flags }) => ({
    oid,
    name,
    password,
    connectionLimit,
    validUntil,
    LOGIN: flags[0] === 't',
    SUPERUSER: flags[1] === 't',
    CREATEDB: flags[2] === 't',
    CREATEROLE: flags[3] === 't',
    INHERIT: flags[4] === 't',
    REPLICATION: flags[5] === 't',
    BYPASSRLS: flags[6] === 't',
  }));
}
