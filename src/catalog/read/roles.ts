import type { RoleFlag } from '../../spec/catalog-spec.ts';

export interface Role extends Record<RoleFlag, boolean> {
  oid: number;
  name: string;
  password: string | null;
  connectionLimit: number;
  /** Milliseconds since the epoch, or ±Infinity. */
  validUntil: number;
}

/** One list for each column, all in the same order. */
export interface RoleColumns {
  oids: number[];
  names: string[];
  passwords: (string | null)[];
  connectionLimits: number[];
  /** JSON has no infinite numbers, so those come as text. */
  validUntils: (number | string | null)[];
  flags: string[];
}

/** By column: with many roles, an object or a row for each would be most of what an unchanged spec costs. */
export const ROLE_COLUMNS = `
  SELECT json_build_object(
    'oids', array_agg(oid::int8), 'names', array_agg(rolname::text), 'passwords', array_agg(rolpassword),
    'connectionLimits', array_agg(rolconnlimit), 'validUntils', array_agg(date_part('epoch', rolvaliduntil) * 1000),
    'flags', array_agg(concat(rolcanlogin, rolsuper, rolcreatedb, rolcreaterole, rolinherit, rolreplication, rolbypassrls)))
  FROM pg_authid`;

export function rolesIn({ oids, names, passwords, connectionLimits, validUntils, flags }: RoleColumns): Role[] {
  return flags.map((letters, index) => ({
    oid: oids[index] ?? 0,
    name: names[index] ?? '',
    password: passwords[index] ?? null,
    connectionLimit: connectionLimits[index] ?? -1,
    validUntil: Math.round(Number(validUntils[index] ?? Infinity)),
    LOGIN: letters[0] === 't',
    SUPERUSER: letters[1] === 't',
    CREATEDB: letters[2] === 't',
    CREATEROLE: letters[3] === 't',
    INHERIT: letters[4] === 't',
    REPLICATION: letters[5] === 't',
    BYPASSRLS: letters[6] === 't',
  }));
}
