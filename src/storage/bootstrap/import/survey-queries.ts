// What the source is asked before any data moves. It may be as old as pg_dump allows, so the SQL is plain, and
// `version` is its server_version_num.

/** Lower OIDs are Postgres's own. */
const FIRST_USER_OID = 16384;

/** The agent's records in the maintenance database are about the source, not about this cluster. */
export const BOOKKEEPING_SCHEMA = 'compute_agent';

const DUMPED_SCHEMAS = `SELECT oid FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
  AND (nspname, current_database()) <> ('${BOOKKEEPING_SCHEMA}', 'postgres')`;

/** An extension makes its own members, and a type its own array and constructors. */
function standsAlone(catalog: string, oid: string): string {
  const kinds = catalog === 'pg_class' ? `'e'` : `'e', 'i'`;
  return `NOT EXISTS (
    SELECT 1 FROM pg_depend WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND deptype IN (${kinds}))`;
}

/** The OIDs of one catalog's objects that a dump has, each with its owner and its grants. */
function dumped(catalog: string, prefix: string, { hasGrants = false, inSchema = true, where = 'true' } = {}): string {
  return `SELECT '${catalog}'::regclass::oid AS catalog, o.oid, ${prefix}owner AS owner,
      ${hasGrants ? `${prefix}acl` : 'NULL::aclitem[]'} AS acl
    FROM ${catalog} o WHERE o.oid >= ${FIRST_USER_OID} AND ${standsAlone(catalog, 'o.oid')} AND ${where}
    ${inSchema ? `AND ${prefix}namespace IN (${DUMPED_SCHEMAS})` : ''}`;
}

/** The entries of an access list, for people and GRANT. A null role is PUBLIC. */
function grantsOf(acl: string): string {
  return `CASE WHEN ${acl} IS NOT NULL THEN array_to_json(ARRAY(SELECT row_to_json(g) FROM (
    SELECT CASE WHEN grantee <> 0 THEN pg_get_userbyid(grantee) END AS role, privilege_type AS privilege,
      is_grantable AS "isGrantable"
    FROM aclexplode(nullif(${acl}, '{}'))) g)) END`;
}

/** The columns for the locale differ from version to version, so all are sent. */
export const DATABASE = `
  SELECT pg_get_userbyid(datdba) AS owner, pg_encoding_to_char(encoding) AS encoding, row_to_json(d) AS columns,
    shobj_description(d.oid, 'pg_database') AS comment, ${grantsOf('datacl')} AS grants,
    pg_database_size(d.oid) AS bytes,
    (SELECT coalesce(sum(pg_relation_size(oid)), 0) FROM pg_class
      WHERE relkind IN ('r', 't') AND relpersistence <> 't' AND oid >= ${FIRST_USER_OID}) AS "tableBytes",
    EXISTS (SELECT 1 FROM pg_class WHERE reltablespace >= ${FIRST_USER_OID}) OR dattablespace >= ${FIRST_USER_OID}
      AS "usesTablespaces"
  FROM pg_database d WHERE datname = current_database()`;

export const SETTINGS = `
  SELECT CASE WHEN setrole <> 0 THEN pg_get_userbyid(setrole) END AS role, unnest(setconfig) AS assignment
  FROM pg_db_role_setting WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())`;

export const SCHEMAS = `
  SELECT n.oid::int8, nspname AS name, pg_get_userbyid(nspowner) AS owner, ${grantsOf('nspacl')} AS grants,
    nspname = 'public' AND nspowner = 10 AS "isAsInitdbLeftIt"
  FROM pg_namespace n WHERE n.oid IN (${DUMPED_SCHEMAS}) AND ${standsAlone('pg_namespace', 'n.oid')}`;

/** Oldest first, so that each comes after those that it requires. */
export const EXTENSIONS = `
  SELECT e.oid::int8, extname AS name, nspname AS schema
  FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace WHERE extname <> 'plpgsql' ORDER BY e.oid`;

export const DEFAULT_GRANTS = `
  SELECT pg_get_userbyid(defaclrole) AS role, nspname AS schema, defaclobjtype AS kind, ${grantsOf('defaclacl')} AS grants
  FROM pg_default_acl LEFT JOIN pg_namespace n ON n.oid = defaclnamespace
  WHERE defaclnamespace = 0 OR defaclnamespace IN (${DUMPED_SCHEMAS})`;

/** Each role that the dump will name, with one example. `pg_shdepend` would not do: it omits the first superuser. */
export function roleUses(version: number): string {
  const objects = [
    dumped('pg_class', 'rel', { hasGrants: true, where: `relkind NOT IN ('i', 'I', 'c')` }),
    dumped('pg_proc', 'pro', { hasGrants: true }),
    dumped('pg_type', 'typ', { hasGrants: true }),
    dumped('pg_operator', 'opr'),
    dumped('pg_collation', 'coll'),
    dumped('pg_conversion', 'con'),
    dumped('pg_ts_dict', 'dict'),
    dumped('pg_ts_config', 'cfg'),
    dumped('pg_foreign_server', 'srv', { hasGrants: true, inSchema: false }),
    ...(version >= 100000 ? [dumped('pg_statistic_ext', 'stx')] : []),
    `SELECT 'pg_largeobject'::regclass, oid, lomowner, lomacl FROM pg_largeobject_metadata`,
    `SELECT 'pg_default_acl'::regclass, oid, defaclrole, defaclacl FROM pg_default_acl
      WHERE defaclnamespace = 0 OR defaclnamespace IN (${DUMPED_SCHEMAS})`,
  ];
  const uses = [
    `SELECT owner AS role, 'owns'::text AS how, catalog, oid FROM objects`,
    `SELECT (aclexplode(acl)).grantee, 'has rights on', catalog, oid FROM objects WHERE acl <> '{}'`,
    `SELECT (aclexplode(attacl)).grantee, 'has rights on', catalog, o.oid
      FROM objects o JOIN pg_attribute ON attrelid = o.oid AND catalog = 'pg_class'::regclass
      WHERE attacl <> '{}' AND NOT attisdropped`,
    `SELECT umuser, 'has a user mapping for', 'pg_foreign_server'::regclass, srvid FROM pg_user_mappings`,
    ...(version >= 90500 ? [`SELECT unnest(polroles), 'is named in', 'pg_policy'::regclass, oid FROM pg_policy`] : []),
  ];
  return `WITH objects AS (${objects.join(' UNION ALL ')})
    SELECT pg_get_userbyid(role) AS role, how || ' ' || pg_describe_object(catalog, oid, 0) AS use
    FROM (SELECT DISTINCT ON (role) * FROM (${uses.join(' UNION ALL ')}) uses
      WHERE role <> 0 ORDER BY role, how <> 'owns', catalog <> 'pg_class'::regclass, oid) examples`;
}

/** What stands in the way of a whole copy, as a `kind` of `Obstacle` and an object. */
export function obstacles(version: number): string {
  const tables = `pg_class c WHERE relkind IN ('r', 'p', 'S') AND relnamespace IN (${DUMPED_SCHEMAS})
    AND (${standsAlone('pg_class', 'c.oid')} OR c.oid IN (SELECT unnest(extconfig) FROM pg_extension))`;
  const table = `pg_describe_object('pg_class'::regclass, c.oid, 0)`;
  const onlyForSuperusers = (catalog: string, where = 'true'): string =>
    `SELECT 'needs a superuser', pg_describe_object('${catalog}'::regclass, o.oid, 0) FROM ${catalog} o
      WHERE o.oid >= ${FIRST_USER_OID} AND ${standsAlone(catalog, 'o.oid')} AND ${where}`;
  return [
    `SELECT 'unreadable'::text AS kind, ${table} AS object FROM ${tables}
      AND NOT (has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(relnamespace, 'USAGE'))`,
    `(SELECT 'unreadable', 'large object ' || oid FROM pg_largeobject_metadata
      WHERE NOT pg_has_role(lomowner, 'USAGE') AND current_setting('lo_compat_privileges') = 'off'
        AND NOT EXISTS (SELECT 1 FROM aclexplode(nullif(lomacl, '{}')) WHERE privilege_type = 'SELECT'
          AND CASE WHEN grantee = 0 THEN true ELSE pg_has_role(grantee, 'USAGE') END) LIMIT 100)`,
    ...(version >= 90500
      ? [`SELECT 'row security', ${table} FROM ${tables} AND relkind = 'r' AND row_security_active(c.oid)`]
      : []),
    onlyForSuperusers(
      'pg_proc',
      `(proleakproof OR prolang IN (SELECT oid FROM pg_language WHERE NOT lanpltrusted))
      AND NOT EXISTS (SELECT 1 FROM pg_aggregate WHERE aggfnoid = o.oid)`,
    ),
    onlyForSuperusers('pg_type', `typtype = 'b'`),
    ...['pg_language', 'pg_opfamily', 'pg_foreign_data_wrapper', 'pg_ts_parser', 'pg_ts_template', 'pg_am'].map(
      (catalog) => onlyForSuperusers(catalog),
    ),
  ].join(' UNION ALL ');
}
