import { MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteText } from '../postgres/quoting.ts';
import type { Access, GrantSpec } from '../spec/catalog-spec.ts';

/** The objects that a grant covers, by the letters of `pg_default_acl`, with `d` for the database. */
const PRIVILEGES: Record<Access, Record<'d' | 'n' | 'r' | 'S', string[]>> = {
  read: { d: ['CONNECT'], n: ['USAGE'], r: ['SELECT'], S: ['SELECT'] },
  write: { d: ['CONNECT'], n: ['USAGE'], r: ['SELECT', 'INSERT', 'UPDATE', 'DELETE'], S: ['SELECT', 'USAGE'] },
  all: {
    d: ['CONNECT', 'TEMPORARY'],
    n: ['USAGE', 'CREATE'],
    r: ['SELECT', 'INSERT', 'UPDATE', 'DELETE', 'TRUNCATE', 'REFERENCES', 'TRIGGER'],
    S: ['SELECT', 'USAGE', 'UPDATE'],
  },
};
const MAINTAIN_SINCE = 17;

/** What the grants of one database are to be. */
export interface GrantRules {
  grants: GrantSpec[];
  /** The roles whose later tables are covered too. */
  creators: string[];
  /** The roles that lose whatever `grants` does not give them. */
  exactFor: string[];
}

function privilegeRows({ role, access, schemas }: GrantSpec, serverVersion: number): object[] {
  const rows = Object.entries(PRIVILEGES[access]).flatMap(([kind, names]) =>
    names.map((privilege) => ({ kind, privilege })),
  );
  if (access === 'all' && serverVersion >= MAINTAIN_SINCE) rows.push({ kind: 'r', privilege: 'MAINTAIN' });
  if (access === 'all' && !schemas) rows.push({ kind: 'd', privilege: 'CREATE' });
  return (schemas ?? [null]).flatMap((schema) => rows.map((row) => ({ ...row, role, schema })));
}

const roleOids = (names: string[]): string =>
  `SELECT oid FROM pg_authid WHERE rolname::text IN (SELECT json_array_elements_text(${quoteText(JSON.stringify(names))}))`;

/** An extension's own tables, such as pg_cron's jobs, are not the application's data. */
const notOfExtension = (catalog: string, oid: string): string =>
  `NOT EXISTS (SELECT FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND deptype = 'e')`;

/**
 * A query for the GRANT and REVOKE statements that the current database lacks. Planning only counts them, and the step
 * runs them, so that it also covers the tables that earlier steps have made.
 */
export function grantChangesSql({ grants, creators, exactFor }: GrantRules, serverVersion: number): string {
  const rows = quoteText(JSON.stringify(grants.flatMap((grant) => privilegeRows(grant, serverVersion))));
  return `
  WITH wanted AS (
    SELECT pg_authid.oid AS grantee, schema, kind, privilege
    FROM json_to_recordset(${rows}) AS given (role text, schema text, kind text, privilege text)
    JOIN pg_authid ON rolname::text = role
  ), schemas AS (
    SELECT oid, nspname::text AS schema, nspowner, nspacl FROM pg_namespace n
    WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' AND ${notOfExtension('pg_namespace', 'n.oid')}
      AND NOT (current_database() = '${MAINTENANCE_DATABASE}' AND nspname IN ('compute_agent', 'neon', 'neon_migration'))
  ), objects AS (
    SELECT 'd' AS kind, NULL AS schema, 0::oid AS relation, datdba AS owner, datacl AS acl, format('DATABASE %I', datname) AS target
    FROM pg_database WHERE datname = current_database()
    UNION ALL SELECT 'n', schema, 0, nspowner, nspacl, format('SCHEMA %I', schema) FROM schemas
    UNION ALL SELECT CASE relkind WHEN 'S' THEN 'S' ELSE 'r' END, schema, c.oid, relowner, relacl,
                     format('%s %I.%I', CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, schema, relname)
    FROM pg_class c JOIN schemas ON schemas.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND ${notOfExtension('pg_class', 'c.oid')}
  ), plurals (kind, target) AS (
    VALUES ('n', 'SCHEMAS'), ('r', 'TABLES'), ('S', 'SEQUENCES')
  ), due AS (
    SELECT 0::oid AS creator, '' AS schema, target, grantee, privilege FROM objects JOIN wanted USING (kind)
    WHERE grantee <> owner AND (kind = 'd' OR coalesce(wanted.schema, objects.schema) = objects.schema)
    UNION SELECT creator.oid, coalesce(schema, ''), target, grantee, privilege
    FROM wanted JOIN plurals USING (kind), (${roleOids(creators)}) creator
    WHERE grantee <> creator.oid AND (schema IS NULL OR kind <> 'n' AND schema IN (SELECT schema FROM schemas))
  ), held AS (
    SELECT 0::oid AS creator, '' AS schema, target, grantee, privilege_type AS privilege, is_grantable,
           nullif(grantor, owner) AS grantor, false AS is_of_column
    FROM objects, aclexplode(acl) WHERE grantee <> owner
    UNION ALL SELECT 0, '', target, grantee, privilege_type, is_grantable, nullif(grantor, owner), true
    FROM objects JOIN pg_attribute ON attrelid = relation AND NOT attisdropped, aclexplode(attacl) WHERE grantee <> owner
    UNION ALL SELECT defaclrole, coalesce(schema, ''), target, grantee, privilege_type, is_grantable, NULL, false
    FROM pg_default_acl JOIN plurals ON kind = defaclobjtype::text LEFT JOIN schemas ON schemas.oid = defaclnamespace,
         aclexplode(defaclacl)
    WHERE grantee <> defaclrole AND (defaclnamespace = 0 OR schema IS NOT NULL)
  ), changes AS (
    SELECT 'GRANT' AS verb, creator, schema, target, grantee, privilege, NULL::oid AS grantor
    FROM (TABLE due EXCEPT SELECT creator, schema, target, grantee, privilege FROM held WHERE NOT is_of_column) missing
    UNION SELECT CASE WHEN due IS NULL THEN 'REVOKE' ELSE 'REVOKE GRANT OPTION FOR' END,
                 creator, schema, target, grantee, privilege, grantor
    FROM held LEFT JOIN due USING (creator, schema, target, grantee, privilege)
    WHERE grantee IN (${roleOids(exactFor)}) AND (due IS NULL OR is_grantable)
  )
  SELECT verb = 'GRANT' AS "isGrant", pg_get_userbyid(grantee)::text AS role, concat(
    'SET LOCAL ROLE ' || grantor::regrole || '; ',
    'ALTER DEFAULT PRIVILEGES FOR ROLE ' || nullif(creator, 0)::regrole || ' ',
    'IN SCHEMA ' || quote_ident(nullif(schema, '')) || ' ',
    verb, ' ', string_agg(privilege, ', '), ' ON ', target,
    format(CASE verb WHEN 'GRANT' THEN ' TO %s' ELSE ' FROM %s CASCADE' END, grantee::regrole),
    CASE WHEN grantor IS NOT NULL THEN '; RESET ROLE' END) AS statement
  FROM changes GROUP BY verb, creator, schema, target, grantee, grantor
  ORDER BY grantor IS NULL`;
}
