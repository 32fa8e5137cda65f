import type { Setting } from './conf-text.ts';
import type { Connstring, HostAndPort } from './connstring.ts';
import type { Lsn } from './lsn.ts';

/** What the agent is told to run, with every spelling resolved and every default filled in. */
export interface Spec {
  operationUuid: string | undefined;
  mode: Mode;
  storage: StorageSpec;
  features: string[];
  /** Infinity means never. */
  suspendTimeoutSeconds: number;
  projectId: string | undefined;
  branchId: string | undefined;
  endpointId: string | undefined;

  /** `cluster.postgresql_conf`, read into settings. It comes first, so everything else overrides it. */
  baseSettings: Setting[];
  /** `cluster.settings`. Names are in lower case, here and in `baseSettings`. */
  settings: Setting[];
  pgHba: string[];

  /** False in read-only modes and with `skip_pg_catalog_updates`. */
  managesCatalog: boolean;
  roles: RoleSpec[];
  databases: DatabaseSpec[];
  deltas: Delta[];
  reconfigureConcurrency: number;
  dropSubscriptionsBeforeStart: boolean;

  swapSizeBytes: number | undefined;
  diskQuotaBytes: number | undefined;
  disableLfcResizing: boolean;
  remoteExtensions: RemoteExtensions | undefined;
  pgbouncerSettings: ReadonlyMap<string, string> | undefined;
  /** As given, unknown fields included: it is passed on to local_proxy. */
  localProxyConfig: Record<string, unknown> | undefined;
  auditLevel: AuditLevel;
  logsExportHost: HostAndPort | undefined;
  endpointStorageAddr: string | undefined;
  endpointStorageToken: string | undefined;
  autoprewarm: boolean;
  offloadLfcIntervalSeconds: number | undefined;

  /** The tokens and passwords above, for masking. */
  secrets: string[];
}

/** A config file, a `/configure` body or a control plane's answer. */
export interface Config {
  /** Null means: start `empty` and wait. */
  spec: Spec | null;
  /** JSON Web Keys, unread: a key that cannot be used is skipped later, not refused here. */
  jwks: unknown[];
  tls: TlsFiles | undefined;
}

export interface TlsFiles {
  keyPath: string;
  certPath: string;
}

export type Mode = { kind: 'primary' } | { kind: 'replica' } | { kind: 'static'; lsn: Lsn };

export type StorageSpec = NeonStorageSpec | LocalStorageSpec | PostgresStorageSpec | ArchiveStorageSpec;

export interface LocalStorageSpec {
  kind: 'local';
}

export interface PostgresStorageSpec {
  kind: 'postgres';
  source: Connstring;
  slot: string | undefined;
}

export interface ArchiveStorageSpec {
  kind: 'archive';
  /** A path, or a `file:`, `http:` or `https:` URL. */
  url: string;
  restoreCommand: string | undefined;
}

export interface NeonStorageSpec {
  kind: 'neon';
  tenantId: string;
  timelineId: string;
  protocol: 'libpq' | 'grpc';
  /** In order of shard number. */
  shards: [Shard, ...Shard[]];
  stripeSize: number | undefined;
  safekeepers: HostAndPort[];
  safekeepersGeneration: number | undefined;
  authToken: string | undefined;
}

export interface Shard {
  /** The shard's number and the shard count, two hex digits each. `0000` if the tenant is not sharded. */
  id: string;
  /** Addresses in the storage's `protocol`. */
  pageservers: [string, ...string[]];
  /** What Postgres itself connects to. */
  libpqUrl: string | undefined;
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
}

export interface ExtensionSpec {
  name: string;
  version: string | undefined;
  schema: string | undefined;
}

export type Delta =
  | { action: 'delete_db' | 'delete_role'; name: string }
  | { action: 'rename_db' | 'rename_role'; name: string; newName: string };

export type AuditLevel = 'disabled' | 'base' | 'extended' | 'full';

export interface RemoteExtensions {
  /** The public and the custom extensions. */
  offered: ReadonlySet<string>;
  libraryIndex: ReadonlyMap<string, string>;
  /** For each extension, its control files' names and contents. */
  controlFiles: ReadonlyMap<string, ReadonlyMap<string, string>>;
}
