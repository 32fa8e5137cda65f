import * as v from 'valibot';
import type { Delta } from '../catalog-spec.ts';
import { LIMITS } from '../limits.ts';
import { shown } from '../problems.ts';
import { fields, keyword, namedList, optional, readWith, sqlName, text } from './building-blocks.ts';
import { grant, initSql, schema, sessionDefaults } from './database-contents.ts';
import { databaseOptions, roleOptions } from './options.ts';
import { passwordReference } from './references.ts';
import { hbaRule, postgresqlConf, settings } from './settings.ts';

/** Exact, because Postgres would take anything else for a plaintext password. */
const SCRAM_VERIFIER =
  /^SCRAM-SHA-256\$[1-9]\d{0,8}:(?:[a-zA-Z\d+/]{4}){0,63}[a-zA-Z\d+/]{2}(?:[a-zA-Z\d+/]{2}|[a-zA-Z\d+/]=|==)\$[a-zA-Z\d+/]{43}=:[a-zA-Z\d+/]{43}=$/;
const MD5_DIGEST = /^(?:md5)?([0-9a-f]{32})$/i;

function readPassword(password: string): string {
  if (SCRAM_VERIFIER.test(password)) return password;
  const digest = MD5_DIGEST.exec(password)?.[1];
  if (digest !== undefined) return `md5${digest.toLowerCase()}`;
  const fault = password.startsWith('SCRAM-') ? 'is not a complete SCRAM verifier' : 'looks like a plaintext password';
  throw new Error(`${fault}; give a SCRAM-SHA-256 verifier (see "compute-agent hash-password") or an MD5 digest`);
}

const roleName = v.pipe(
  sqlName,
  v.check(
    (name) => name !== 'public' && name !== 'none' && !name.startsWith('pg_'),
    ({ input }) => `Postgres reserves the role name ${shown(input)}`,
  ),
);

const roleFields = fields({
  name: roleName,
  encrypted_password: optional(
    v.pipe(v.string(), readWith(readPassword)),
    'A SCRAM-SHA-256 verifier or an MD5 hex digest. Null removes the password.',
  ),
  ...passwordReference,
  options: optional(roleOptions, 'Role attributes such as CREATEDB, NOLOGIN, CONNECTION LIMIT and VALID UNTIL.'),
  privileged: optional(v.boolean(), 'Whether a new role joins the privileged role. Default: only on Neon storage.'),
  in_roles: optional(v.array(sqlName), 'Roles that this one must be a member of.'),
  settings: optional(sessionDefaults, "Defaults for the role's sessions, as by ALTER ROLE … SET."),
});

export const role = v.pipe(
  roleFields,
  v.check(
    (given) => !given.encrypted_password || !(given.password_file ?? given.password_env),
    'has encrypted_password as well as password_file or password_env; keep one',
  ),
);

const extension = fields({
  name: sqlName,
  version: optional(text, 'Default: whichever is installed, else the default version.'),
  schema: optional(sqlName, 'Default: public, unless the extension names its own.'),
});

const database = fields({
  name: sqlName,
  owner: sqlName,
  options: optional(databaseOptions, 'Options of CREATE DATABASE, such as ENCODING, TEMPLATE and CONNECTION LIMIT.'),
  extensions: optional(namedList(extension, 1000), 'Extensions that must be installed in it.'),
  schemas: optional(namedList(schema, 1000), 'Schemas that must exist in it. None is ever dropped.'),
  grants: optional(
    v.array(grant),
    "Who may use its tables and sequences: today's, and those that the owner creates later.",
  ),
  settings: optional(sessionDefaults, 'Defaults for sessions in it, as by ALTER DATABASE … SET.'),
  init_sql: optional(
    initSql,
    'SQL text, {file}, or a list of these. Runs once, as the owner, if the agent creates the database.',
  ),
  restrict_conn: optional(v.unknown(), 'Accepted, and not used: /dbs_and_roles reports it.'),
  invalid: optional(v.unknown(), 'Accepted, and not used: /dbs_and_roles reports it.'),
});

export const cluster = fields({
  cluster_id: optional(v.string(), 'A label.'),
  name: optional(v.string(), 'A label.'),
  state: optional(v.string(), 'A label.'),
  reconcile: optional(
    keyword({ additive: 'additive', exact: 'exact' }),
    'With "exact", listed roles and databases lose the memberships, attributes, settings and grants that the spec does not give. Default: "additive".',
  ),
  roles: optional(namedList(role, LIMITS.roles), 'Roles that must exist. Others are left alone.'),
  databases: optional(namedList(database, LIMITS.databases), 'Databases that must exist. Others are left alone.'),
  settings: optional(settings, 'Postgres settings, as {name: value} or as a list of {name, value, vartype}.'),
  postgresql_conf: optional(postgresqlConf, 'Text in the syntax of postgresql.conf. Everything else overrides it.'),
  pg_hba: optional(v.array(hbaRule), "Rules placed after the agent's own and before the default."),
});

export const delta = v.pipe(
  fields({
    action: keyword({
      delete_db: 'delete_db',
      rename_db: 'rename_db',
      delete_role: 'delete_role',
      rename_role: 'rename_role',
    }),
    name: sqlName,
    new_name: optional(sqlName, 'Required for a rename.'),
  }),
  v.forward(
    v.check(
      ({ action, new_name }) => action.startsWith('delete') || typeof new_name === 'string',
      ({ input }) => `is required to rename ${shown(input.name)}`,
    ),
    ['new_name'],
  ),
  v.transform(({ action, name, new_name }): Delta => {
    return action === 'delete_db' || action === 'delete_role'
      ? { action, name }
      : { action, name, newName: new_name ?? name };
  }),
);
