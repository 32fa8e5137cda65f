import type { Problem } from './problems.ts';

/** The part of a spec that is about roles and databases. */
export interface CatalogSpec {
  /** False in read-only modes and with `skip_pg_catalog_updates`. */
  managesCatalog: boolean;
  /** With `exact`, listed roles and databases lose the rights and settings that the spec does not give them. */
  reconcile?: 'additive' | 'exact';
  roles: RoleSpec[];
  databases: DatabaseSpec[];
  deltas: Delta[];
  reconfigureConcurrency: number;
  dropSubscriptionsBeforeStart: boolean;
  /** Bad entries that were ignored, where compute_ctl would not have refused the spec for them. */
  ignoredEntries?: Problem[];
}

export const ROLE_FLAGS = [
  'LOGIN',
  'SUPERUSER',
  'CREATEDB',
  'CREATEROLE',
  'INHERIT',
  'REPLICATION',
  'BYPASSRLS',
] as const;
export type RoleFlag = (typeof ROLE_FLAGS)[number];

export interface RoleOptions {
  /** Only those that the spec names. */
  flags: Partial<Record<RoleFlag, boolean>>;
  connectionLimit?: number;
  /** Milliseconds since the epoch, or ±Infinity. */
  validUntil?: number;
}

export interface RoleSpec extends RoleOptions {
  name: string;
  /** As Postgres stores it (`SCRAM-SHA-256$…` or `md5…`). Null removes the password; undefined leaves it alone. */
  password: string | null | undefined;
  /** Whether the role, if it is new, gets the privileged role's rights and joins it. */
  privileged: boolean;
  inRoles: string[];
  settings?: SessionDefault[];
  /** From `password_file` or `password_env`, in place of `password`. Only its verifier is ever sent to Postgres. */
  plainPassword?: string;
}

/** As by `ALTER ROLE … SET` or `ALTER DATABASE … SET`. The name is in lower case. */
export interface SessionDefault {
  name: string;
  value: string | string[];
}

/** Options of CREATE DATABASE that cannot change afterwards. */
export const CREATION_OPTIONS = [
  'TEMPLATE',
  'STRATEGY',
  'TABLESPACE',
  'ENCODING',
  'LOCALE',
  'LC_COLLATE',
  'LC_CTYPE',
  'LOCALE_PROVIDER',
  'BUILTIN_LOCALE',
  'ICU_LOCALE',
  'ICU_RULES',
  'COLLATION_VERSION',
] as const;
export type CreationOption = (typeof CREATION_OPTIONS)[number];

export interface DatabaseOptions {
  /** Plain values, still to be quoted. */
  creation: Partial<Record<CreationOption, string>>;
  connectionLimit?: number;
  allowConnections?: boolean;
  isTemplate?: boolean;
}

export interface DatabaseSpec extends DatabaseOptions {
  name: string;
  owner: string;
  extensions: ExtensionSpec[];
  schemas?: SchemaSpec[];
  grants?: GrantSpec[];
  settings?: SessionDefault[];
  /** The text of each script, files included. */
  initSql?: string[];
}

export interface SchemaSpec {
  name: string;
  owner: string | undefined;
}

export type Access = 'read' | 'write' | 'all';

export interface GrantSpec {
  role: string;
  access: Access;
  /** Undefined means every schema that is not Postgres's own. */
  schemas: string[] | undefined;
}

export interface ExtensionSpec {
  name: string;
  version: string | undefined;
  schema: string | undefined;
}

export type Delta =
  | { action: 'delete_db' | 'delete_role'; name: string }
  | { action: 'rename_db' | 'rename_role'; name: string; newName: string };
