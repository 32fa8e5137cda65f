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
  connectionLimits: number[];
  /** JSON has no infinite numbers, so those come as text. */
  validUntils: (number | string | null)[];
  /** The sum of the `FLAG_BITS` that apply. */
  flags: number[];
  /** With a space between them. Postgres would take longer to make JSON of them than for all the rest. */
  passwords: string;
}

const FLAG_BITS = { canlogin: 1, super: 2, createdb: 4, createrole: 8, inherit: 16, replication: 32, bypassrls: 64 };
const flagSum = Object.entries(FLAG_BITS).map(([flag, bit]) => `CASE WHEN rol${flag} THEN ${bit} ELSE 0 END`);

/**
 * By column: with many roles, an object or a row for each would be most of what an unchanged spec costs. Postgres takes
 * a verifier with a space before its iteration count, where a tab means the same.
 */
export const ROLE_COLUMNS = `
  SELECT to_json(array_agg(oid::int8)) AS oids, to_json(array_agg(rolname::text)) AS names,
    to_json(array_agg(rolconnlimit)) AS "connectionLimits",
    to_json(array_agg(date_part('epoch', rolvaliduntil) * 1000)) AS "validUntils",
    to_json(array_agg(${flagSum.join(' + ')})) AS flags,
    string_agg(replace(coalesce(rolpassword, ''), ' ', E'\\t'), ' ') AS passwords
  FROM pg_authid`;

export function rolesIn({ oids, names, connectionLimits, validUntils, flags, passwords }: RoleColumns): Role[] {
  return passwords.split(' ').map((password, index) => {
    const bits = flags[index] ?? 0;
    return {
      oid: oids[index] ?? 0,
      name: names[index] ?? '',
      password: password || null,
      connectionLimit: connectionLimits[index] ?? -1,
      validUntil: Math.round(Number(validUntils[index] ?? Infinity)),
      LOGIN: (bits & FLAG_BITS.canlogin) !== 0,
      SUPERUSER: (bits & FLAG_BITS.super) !== 0,
      CREATEDB: (bits & FLAG_BITS.createdb) !== 0,
      CREATEROLE: (bits & FLAG_BITS.createrole) !== 0,
      INHERIT: (bits & FLAG_BITS.inherit) !== 0,
      REPLICATION: (bits & FLAG_BITS.replication) !== 0,
      BYPASSRLS: (bits & FLAG_BITS.bypassrls) !== 0,
    };
  });
}
