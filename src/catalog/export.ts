import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import type { Session } from '../postgres/session.ts';
import { type GrantSpec, ROLE_FLAGS, type RoleFlag } from '../spec/catalog-spec.ts';
import { settingsOf } from '../spec/conf-text.ts';
import { isSecretName } from '../telemetry/secrets.ts';
import { AWAITS_INIT_SQL } from './decide/init-sql.ts';
import { parseStoredSetting } from './decide/session-defaults.ts';
import { readGrantChanges } from './read/contents.ts';
import { INSTALLED_EXTENSIONS, type InstalledExtension } from './read/snapshot.ts';
import { withRequestSession } from './requests/request-session.ts';

const ROLES = `
  SELECT rolname AS name, rolpassword AS password, rolconnlimit AS "connectionLimit",
         to_json(nullif(rolvaliduntil, 'infinity') AT TIME ZONE 'UTC') AS "validUntil",
         json_build_object('LOGIN', rolcanlogin, 'SUPERUSER', rolsuper, 'CREATEDB', rolcreatedb, 'CREATEROLE', rolcreaterole,
           'INHERIT', rolinherit, 'REPLICATION', rolreplication, 'BYPASSRLS', rolbypassrls) AS flags,
         ARRAY(SELECT DISTINCT pg_get_userbyid(roleid)::text FROM pg_auth_members m WHERE member = pg_authid.oid
               AND (coalesce(to_jsonb(m) ->> 'inherit_option', 'true') = 'true' OR to_jsonb(m) ->> 'set_option' = 'true')) AS groups,
         (SELECT setconfig FROM pg_db_role_setting WHERE setrole = pg_authid.oid AND setdatabase = 0) AS settings
  FROM pg_authid WHERE rolname !~ '^pg_' AND rolname <> current_user ORDER BY rolname`;

const DATABASES = `
  SELECT datname AS name, pg_get_userbyid(datdba) AS owner, pg_encoding_to_char(encoding) AS encoding,
         datcollate::text AS "collate", datctype::text AS ctype, datconnlimit AS "connectionLimit",
         datallowconn AS "allowsConnections", datistemplate AS "isTemplate",
         to_jsonb(d) ->> 'datlocprovider' AS provider, coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale') AS locale,
         (SELECT setconfig FROM pg_db_role_setting WHERE setrole = 0 AND setdatabase = d.oid) AS settings
  FROM pg_database d WHERE datname NOT IN ('template0', 'template1', '${MAINTENANCE_DATABASE}') AND datconnlimit <> -2 ORDER BY datname`;

const SCHEMAS = `
  SELECT nspname AS name, pg_get_userbyid(nspowner) AS owner FROM pg_namespace n
  WHERE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', 'public')
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_namespace'::regclass AND objid = n.oid AND deptype = 'e')
  ORDER BY nspname`;

/** A grant of a spec always leaves default privileges on the owner's tables. */
const GRANT_CANDIDATES = `
  SELECT DISTINCT pg_get_userbyid(grantee) AS role, nspname AS schema
  FROM pg_default_acl LEFT JOIN pg_namespace n ON n.oid = defaclnamespace, aclexplode(defaclacl)
  WHERE defaclobjtype = 'r' AND pg_get_userbyid(defaclrole) = $1 AND grantee NOT IN (0, defaclrole) ORDER BY 1, 2`;

interface RoleRow {
  name: string;
  password: string | null;
  connectionLimit: number;
  validUntil: string | null;
  flags: Record<RoleFlag, boolean>;
  groups: string[];
  settings: string[] | null;
}

interface DatabaseRow extends Record<'name' | 'owner' | 'encoding' | 'collate' | 'ctype', string> {
  connectionLimit: number;
  allowsConnections: boolean;
  isTemplate: boolean;
  provider: string | null;
  locale: string | null;
  settings: string[] | null;
}

type Fields = Record<string, unknown>;

/** `cluster.roles` and `cluster.databases` as the catalog has them. */
export async function exportCatalog(
  admin: Admin,
  signal: AbortSignal,
): Promise<{ roles: Fields[]; databases: Fields[] }> {
  const [roles, rows] = await withRequestSession(
    admin,
    'export',
    MAINTENANCE_DATABASE,
    signal,
    async (session) => [await session.query<RoleRow>(ROLES), await session.query<DatabaseRow>(DATABASES)] as const,
  );
  const databases: Fields[] = [];
  for (const row of rows) {
    const read = (session: Session): Promise<Fields> => exportContents(session, row.owner, admin.majorVersion);
    const contents = row.allowsConnections ? await withRequestSession(admin, 'export', row.name, signal, read) : {};
    databases.push({ ...exportDatabase(row), ...contents });
  }
  return { roles: roles.map(exportRole), databases };
}

function exportRole({ name, password, connectionLimit, validUntil, flags, groups, settings }: RoleRow): Fields {
  const unusual = ROLE_FLAGS.filter((flag) => flags[flag] !== (flag === 'LOGIN' || flag === 'INHERIT'));
  const options = [
    ...unusual.map((flag) => ({ name: flags[flag] ? flag : `NO${flag}` })),
    ...settingsOf({
      'CONNECTION LIMIT': connectionLimit === -1 ? undefined : connectionLimit,
      'VALID UNTIL': validUntil ?? undefined,
    }),
  ];
  return {
    name,
    encrypted_password: password,
    privileged: false,
    ...withoutEmpty({ options, in_roles: groups }),
    ...exportSettings(settings),
  };
}

function exportDatabase(row: DatabaseRow): Fields {
  const { name, owner, connectionLimit, provider, locale } = row;
  const options = settingsOf({
    TEMPLATE: 'template0',
    ENCODING: row.encoding,
    LC_COLLATE: row.collate,
    LC_CTYPE: row.ctype,
    ...(provider === 'i' && { LOCALE_PROVIDER: 'icu', ICU_LOCALE: locale ?? undefined }),
    ...(provider === 'b' && { LOCALE_PROVIDER: 'builtin', BUILTIN_LOCALE: locale ?? undefined }),
    'CONNECTION LIMIT': [-1, AWAITS_INIT_SQL].includes(connectionLimit) ? undefined : connectionLimit,
    ALLOW_CONNECTIONS: row.allowsConnections ? undefined : 'false',
    IS_TEMPLATE: row.isTemplate ? 'true' : undefined,
  });
  return { name, owner, options, ...exportSettings(row.settings) };
}

/** Secret ones are left out, which a plan takes as no change. */
function exportSettings(entries: string[] | null): Fields {
  const settings = (entries ?? []).map(parseStoredSetting).filter(({ name }) => !isSecretName(name));
  return settings.length > 0 ? { settings: Object.fromEntries(settings.map(({ name, value }) => [name, value])) } : {};
}

async function exportContents(session: Session, owner: string, serverVersion: number): Promise<Fields> {
  const extensions = await session.query<InstalledExtension>(
    `${INSTALLED_EXTENSIONS} WHERE extname <> 'plpgsql' ORDER BY oid`,
  );
  const schemas = await session.query<{ name: string; owner: string }>(SCHEMAS);
  const creators = [owner, ...schemas.map((schema) => schema.owner)];
  const grants: GrantSpec[] = [];
  for (const { role, schema } of await session.query<{ role: string; schema: string | null }>(GRANT_CANDIDATES, [
    owner,
  ])) {
    for (const access of ['all', 'write', 'read'] as const) {
      const grant = { role, access, schemas: schema === null ? undefined : [schema] };
      if ((await readGrantChanges(session, { grants: [grant], creators, exactFor: [] }, serverVersion)).length > 0)
        continue;
      grants.push(grant);
      break;
    }
  }
  return withoutEmpty({ extensions, schemas, grants });
}

function withoutEmpty(lists: Record<string, unknown[]>): Fields {
  return Object.fromEntries(Object.entries(lists).filter(([, list]) => list.length > 0));
}
