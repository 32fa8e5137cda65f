import type { Lease, Replication } from '../api/status.ts';
import type { CatalogProfile } from '../catalog/types.ts';
import type { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import type { LogRecord } from '../postgres/log-records.ts';
import type { PidFile } from '../postgres/pid-file.ts';
import type { RecoveryState } from '../postgres/recovery.ts';
import type { AdminAddress } from '../postgres/session.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import type { Setting } from '../spec/conf-text.ts';
import type { Lsn } from '../spec/lsn.ts';
import type { Spec } from '../spec/spec.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import type { TransferProgress } from './progress.ts';

export interface StorageContext {
  dataDir: DataDir;
  installation: Installation;
  options: AgentOptions;
  /** A directory that only Postgres's user can enter, for the agent's private socket. */
  socketDirectory: string;
  metrics: StartMetrics;
  progress: TransferProgress;
  /** postgresql.conf for this spec, for a program that reads it before the server starts. */
  configurationText(spec: Spec): string;
}

/** What is going on in the server that its configuration must reflect. */
export interface Circumstances {
  isChangingCatalog: boolean;
  /** True until the subscriptions that the spec wants dropped are gone. */
  holdsSubscribers: boolean;
}

/** The storage's part of the server's configuration. Later settings win, in the order of these fields. */
export interface StorageConfiguration {
  /** Before `cluster.postgresql_conf`. */
  defaults: Setting[];
  /** After it, and before `cluster.settings`. */
  derived: Setting[];
  /** After everything. */
  overrides: Setting[];
  /** Files of the data directory besides postgresql.conf, by name. */
  files: Record<string, string>;
}

/** How to run the server, and how to reach it. */
export interface StorageLaunch {
  args: string[];
  environment: Record<string, string | undefined>;
  adminAddress(pidFile: PidFile): AdminAddress;
  /** Added to the settings that every admin session starts with. */
  adminSettings: Record<string, string>;
}

export interface RunningServer {
  /** A new one after each restart. */
  readonly admin: Admin;
  /** Stops Postgres, writes its configuration afresh and starts it again. */
  restart(signal: AbortSignal): Promise<void>;
}

/** Everything that differs between Neon and the kinds of stock Postgres. Methods are in the order of their use. */
export interface Storage {
  /** Postgres cannot start twice from one directory, so a restart prepares it again. */
  readonly restartsFromScratch?: boolean;

  /** Throws the reason if this spec may not use the data directory or the installation. Changes nothing. */
  check(spec: Spec): void | Promise<void>;
  /** Leaves a directory that Postgres can start in, and no process in it. Times its own phases. */
  prepare(spec: Spec, signal: AbortSignal): Promise<void>;
  /** Also asked in a dry run, so it changes nothing. */
  configuration(spec: Spec, circumstances: Circumstances): StorageConfiguration;
  /** Asked before each start of Postgres. */
  launch(spec: Spec): StorageLaunch;
  /** For a Postgres that cannot hold its subscribers by a reload: it starts with these, and then again without. */
  readonly argsToHoldSubscribers?: string[];
  /** Postgres would not start. Return true to have it configured and started again, or throw a better reason. */
  recoverFromFailedStart?(spec: Spec, error: Error): boolean;
  /** Postgres accepts connections. The compute is `running` only once this resolves. */
  settle?(server: RunningServer, spec: Spec, signal: AbortSignal): Promise<void>;
  catalogIdentity(): Pick<CatalogProfile, 'flavour' | 'timeline'>;
  /** The compute is running: time for work that was put off to keep the start short. */
  afterStart?(): void;

  onPostgresLog?(record: LogRecord): void;
  /** A new spec's settings are in force. Its storage kind, tenant, timeline and mode are as before, unless promoted. */
  specChanged?(spec: Spec): void;
  /** `recovery` is from the latest check, and undefined on a primary. */
  status?(recovery: RecoveryState | undefined): { lease?: Lease; replication?: Replication };

  /** The last step before `pg_promote()`, after which the configuration of `primary` is loaded. */
  beforePromotion?(primary: Spec): void;
  afterPromotion?(signal: AbortSignal): Promise<void>;

  /** Postgres was running and has been stopped for good. Gives the final LSN, where the storage knows one. */
  afterStop?(spec: Spec, signal: AbortSignal): Promise<Lsn | undefined>;
  /** Ends background work and clears away an unfinished start. Postgres is not running. Must be quick, and not throw. */
  close?(): Promise<void>;
}
