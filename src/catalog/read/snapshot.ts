import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import type { CreationOption } from '../../spec/catalog-spec.ts';
import type { Spec } from '../../spec/spec.ts';
import type { CatalogProfile } from '../types.ts';
import { type Role, ROLE_COLUMNS, type RoleColumns, rolesIn } from './roles.ts';

export interface Database {
  oid: number;
  name: string;
  ownerOid: number;
  connectionLimit: number;
  allowConnections: boolean;
  isTemplate: boolean;
  /** Left behind by an interrupted DROP DATABASE. */
  isInvalid: boolean;
  hasGrants: boolean;
  creation: Partial<Record<CreationOption, string | null>>;
}

export interface InstalledExtension {
  name: string;
  version: string;
  schema: string;
}

export interface MaintenanceDatabase {
  hasPublic: boolean;
  extensions: InstalledExtension[];
  /** As `name=value`. */
  settings: string[];
  hasHealthCheck: boolean;
  /** The version of extension `neon` that the installation offers. */
  neonVersion: string | null;
}

/** What Postgres shows of the whole cluster from the maintenance database. Parts that the spec has no use for are empty. */
export interface Snapshot {
  roles: Role[];
  databases: Database[];
  memberships: [memberOid: number, groupOid: number, isUsable: boolean, grantorOid: number][];
  /** Zero stands for every role or every database. The entries are as `name=value`. */
  sessionDefaults: { roleOid: number; databaseOid: number; entries: string[] }[];
  maxConnections: number;
  subscriptions: { databaseOid: number; ownerOid: number }[];
  databasesWithSlots: number[];
  /** Those in which the admin's default privileges already name the privileged role. */
  preparedDatabases: number[];
  /** Postgres's own spelling of each encoding in the spec. */
  encodings: [string, string][];
  maintenance: MaintenanceDatabase | null;
}

type OtherColumns = Omit<Snapshot, 'roles'>;

function creationOptions(version: number): string {
  const locale = version >= 17 ? 'datlocale' : 'daticulocale';
  const providers = `,
    'LOCALE_PROVIDER', CASE datlocprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
    'ICU_LOCALE', ${locale}, 'BUILTIN_LOCALE', ${locale}`;
  return `json_build_object(
    'ENCODING', pg_encoding_to_char(encoding), 'LC_COLLATE', datcollate, 'LC_CTYPE', datctype, 'LOCALE', datcollate,
    'TABLESPACE', (SELECT spcname FROM pg_tablespace WHERE oid = dattablespace)
    ${version >= 15 ? providers : ''} ${version >= 16 ? ", 'ICU_RULES', daticurules" : ''})`;
}

function databases(spec: Spec, version: number): string {
  const namesOptions = spec.databases.some(({ creation }) => Object.keys(creation).length > 0);
  return `
    SELECT oid::int8, datname AS name, datdba::int8 AS "ownerOid", datconnlimit AS "connectionLimit",
      datallowconn AS "allowConnections", datistemplate AS "isTemplate", datconnlimit = -2 AS "isInvalid",
      datacl IS NOT NULL AS "hasGrants", ${namesOptions ? creationOptions(version) : "'{}'::json"} AS creation
    FROM pg_database`;
}

/** From Postgres 16 a role's creator is a member in name only: it can neither use the role's rights nor become it. */
function memberships(version: number): string {
  const usable = version >= 16 ? 'inherit_option OR set_option' : 'true';
  return `SELECT coalesce(json_agg(json_build_array(member::int8, roleid::int8, ${usable}, grantor::int8)), '[]') FROM pg_auth_members`;
}

/** One entry for tables and one for sequences. The bootstrap superuser's ownership is not recorded at all. */
const PREPARED_DATABASES = `
  SELECT granted.dbid::int8 FROM pg_shdepend granted
  WHERE granted.refclassid = 'pg_authid'::regclass AND granted.classid = 'pg_default_acl'::regclass
    AND granted.refobjid = (SELECT oid FROM pg_authid WHERE rolname = request.privileged_role)
    AND NOT EXISTS (
      SELECT FROM pg_shdepend owned
      WHERE (owned.dbid, owned.classid, owned.objid) = (granted.dbid, granted.classid, granted.objid)
        AND owned.deptype = 'o' AND pg_get_userbyid(owned.refobjid) <> current_user)
  GROUP BY granted.dbid HAVING count(*) >= 2`;

export const INSTALLED_EXTENSIONS = `
  SELECT extname AS name, extversion AS version, (SELECT nspname FROM pg_namespace WHERE oid = extnamespace) AS schema
  FROM pg_extension`;

const objects = (query: string): string => `SELECT coalesce(json_agg(item), '[]') FROM (${query}) item`;
const values = (query: string): string => `to_json(ARRAY(${query}))`;

function maintenance(onNeon: boolean): string {
  return `json_build_object(
    'hasPublic', to_regnamespace('public') IS NOT NULL,
    'extensions', (${objects(INSTALLED_EXTENSIONS)}),
    'settings', ARRAY(SELECT unnest(setconfig) FROM pg_db_role_setting
      WHERE setrole = 0 AND setdatabase = (SELECT oid FROM pg_database WHERE datname = '${MAINTENANCE_DATABASE}')),
    'hasHealthCheck', to_regclass('public.health_check') IS NOT NULL,
    'neonVersion', ${onNeon ? "(SELECT default_version FROM pg_available_extensions() WHERE name = 'neon')" : 'NULL'})`;
}

/** A name for each variant of the statement, so that each is prepared once in a session. */
const statementNames = new Map<string, string>();

export interface SnapshotNeeds {
  spec: Spec;
  profile: CatalogProfile;
  version: number;
  includesMaintenance: boolean;
  includesSessionDefaults: boolean;
}

/** One prepared statement and one row. A new backend pays for every catalog that it touches, so none is read in vain. */
export async function readSnapshot(session: Session, needs: SnapshotNeeds): Promise<Snapshot> {
  const { spec, profile, version } = needs;
  const onNeon = profile.flavour === 'neon';
  const encodings = [...new Set(spec.databases.flatMap(({ creation }) => creation.ENCODING ?? []))];
  const isExact = spec.reconcile === 'exact';
  const dropsThings = spec.deltas.length > 0 || spec.dropSubscriptionsBeforeStart;
  const parts: Record<keyof OtherColumns, string | false> = {
    databases: (onNeon || dropsThings || isExact || spec.databases.length > 0) && objects(databases(spec, version)),
    memberships: (isExact || spec.roles.some(({ inRoles }) => inRoles.length > 0)) && memberships(version),
    sessionDefaults:
      needs.includesSessionDefaults &&
      objects(
        'SELECT setrole::int8 AS "roleOid", setdatabase::int8 AS "databaseOid", setconfig AS entries FROM pg_db_role_setting',
      ),
    maxConnections: "current_setting('max_connections')::int",
    subscriptions:
      dropsThings &&
      objects('SELECT subdbid::int8 AS "databaseOid", subowner::int8 AS "ownerOid" FROM pg_subscription'),
    databasesWithSlots: dropsThings && values('SELECT datoid::int8 FROM pg_replication_slots WHERE datoid > 0'),
    preparedDatabases: onNeon && values(PREPARED_DATABASES),
    encodings:
      encodings.length > 0 &&
      values('SELECT ARRAY[name, pg_encoding_to_char(pg_char_to_encoding(name))] FROM unnest(request.encodings) name'),
    maintenance: needs.includesMaintenance ? maintenance(onNeon) : 'NULL::json',
  };
  const columns = Object.entries(parts).map(([name, query]) => `(${query || "'[]'::json"}) AS "${name}"`);
  const text = `SELECT roles.*, ${columns.join(', ')}
    FROM (${ROLE_COLUMNS}) roles, (SELECT $1::name AS privileged_role, $2::name[] AS encodings) request`;
  if (!statementNames.has(text)) statementNames.set(text, `snapshot ${statementNames.size}`);
  const name = statementNames.get(text);
  const row = await session.one<RoleColumns & OtherColumns>({
    name,
    text,
    values: [profile.privilegedRole, encodings],
  });
  return { ...row, roles: rolesIn(row) };
}
