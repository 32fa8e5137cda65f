import type { CatalogSpec } from './catalog-spec.ts';
import type { Setting } from './conf-text.ts';
import type { HostAndPort } from './connstring.ts';
import type { Lsn } from './lsn.ts';
import type { StorageSpec } from './storage-spec.ts';

/** What the agent is told to run, with every spelling resolved and every default filled in. */
export interface Spec extends CatalogSpec {
  operationUuid: string | undefined;
  mode: Mode;
  storage: StorageSpec;
  features: string[];
  /** Infinity means never. */
  suspendTimeoutSeconds: number;
  /** What does not keep the compute awake. */
  activity: ActivityFilter;
  projectId: string | undefined;
  branchId: string | undefined;
  endpointId: string | undefined;

  /** `cluster.postgresql_conf`, read into settings. It comes first, so everything else overrides it. */
  baseSettings: Setting[];
  /** `cluster.settings`. Names are in lower case, here and in `baseSettings`. */
  settings: Setting[];
  pgHba: string[];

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
  /** Set on the specs that an agent has read. */
  origin?: SpecOrigin;
}

/** The document that a spec was read from. */
export interface SpecOrigin {
  /** `request` is `/configure` or `/promote`. */
  from: 'file' | 'control plane' | 'request';
  /** The bare spec as it was written, secrets included. */
  document: Record<string, unknown>;
  hasPasswordFiles: boolean;
  /** Whether files that it names no longer hold what was read. */
  hasChanged(which: 'any file' | 'a password'): boolean;
  /** Reads those files again, and replaces the top-level fields in `changes`. Throws a `SpecError`. */
  readAgain(changes?: Record<string, unknown>): Spec;
}

/** A config file, a `/configure` body or a control plane's answer. */
export interface Config {
  /** Null means: start `empty` and wait. */
  spec: Spec | null;
  /** JSON Web Keys, unread: a key that cannot be used is skipped later, not refused here. */
  jwks: unknown[];
  tls: TlsFiles | undefined;
}

/** A config that has a spec: what one compute is to run. */
export interface ComputeConfig {
  spec: Spec;
  tls: TlsFiles | undefined;
}

export interface ActivityFilter {
  ignoreRoles: string[];
  ignoreApplications: string[];
  ignoreDatabases: string[];
  ignoreReplication: boolean;
}

export interface TlsFiles {
  keyPath: string;
  certPath: string;
}

export type Mode = { kind: 'primary' } | { kind: 'replica' } | { kind: 'static'; lsn: Lsn };

export type AuditLevel = 'disabled' | 'base' | 'extended' | 'full';

export interface RemoteExtensions {
  /** The public and the custom extensions. */
  offered: ReadonlySet<string>;
  libraryIndex: ReadonlyMap<string, string>;
  /** For each extension, its control files' names and contents. */
  controlFiles: ReadonlyMap<string, ReadonlyMap<string, string>>;
}
