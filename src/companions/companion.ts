import type { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import type { LogRecord } from '../postgres/log-records.ts';
import type { Setting } from '../spec/conf-text.ts';
import type { ComputeConfig, TlsFiles } from '../spec/spec.ts';
import type { Scheduler } from '../system/scheduler.ts';
import type { Reading } from '../telemetry/prometheus.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import type { CompanionOptions } from './options.ts';

/** What a companion may use of the agent. */
export interface CompanionHost {
  options: CompanionOptions;
  dataDir: DataDir;
  installation: Installation;
  scheduler: Scheduler;
  metrics: StartMetrics;
  /** Throws while Postgres is not running. Ask each time: a restart brings a new one. */
  admin(): Admin;
  /** Has Postgres read its files again, if it is running. */
  reloadPostgres(): void;
}

export interface CompanionNeeds {
  /** Before `cluster.settings`, which may override them. */
  settings: Setting[];
  /** After `cluster.settings`. */
  overrides: Setting[];
  /** Added to `shared_preload_libraries`. */
  libraries: string[];
  /** Created in the maintenance database. */
  maintenanceDbExtensions: string[];
  /** Set on the maintenance database. */
  maintenanceDbSettings: Record<string, string>;
}

/** What a companion may ask of the others. */
export interface OtherCompanions {
  needs(config: ComputeConfig): CompanionNeeds;
  /** Applies the config again to those that use the TLS files. */
  certificateChanged(): void;
}

/** Whether the agent was told to end, or ends because the start or Postgres failed. */
export type StopReason = 'terminated' | 'failed';

/**
 * Something that runs beside Postgres. It is loaded only if it is asked for, perhaps by a mere dry run, and from then
 * on it sees every config, also those that no longer ask for it. Methods are in the order of their use.
 */
export interface Companion {
  readonly usesCertificate?: true;
  /** Clients come through it, so at a start it gets `apply` before Postgres is launched. */
  readonly servesClients?: true;
  /** The agent is up, perhaps with no spec yet. Nothing waits for it, and a failure is retried. */
  begin?(signal: AbortSignal): Promise<void>;
  /** Learns what `needs` must know. Changes nothing. */
  inspect?(): Promise<void>;
  /** Also asked in a dry run, so it changes nothing. Throws a `SpecError` for what it cannot do. */
  needs?(config: ComputeConfig): Partial<CompanionNeeds>;
  /** Before the data directory is filled. A failure fails the start. */
  prepareMachine?(config: ComputeConfig, signal: AbortSignal): void | Promise<void>;
  /** Postgres has stopped for a restart, and the data directory is about to be emptied. `prepare` follows. */
  beforeEmptying?(config: ComputeConfig): Promise<void>;
  /** Before Postgres reads the configuration of this config. A failure fails the start or the reconfiguration. */
  prepare?(config: ComputeConfig, signal: AbortSignal): void | Promise<void>;
  /** A command to start Postgres through. */
  wrapper?(): string[];
  /**
   * Postgres runs with this config. Nothing waits for it. A failure other than a `PermanentError` is retried until
   * the signal aborts, which the next config makes it do.
   */
  apply?(config: ComputeConfig, signal: AbortSignal): void | Promise<void>;
  onPostgresLog?(record: LogRecord): void;
  /** Throws the reason if a replica must not be promoted yet. */
  checkPromotion?(): void;
  readings?(): Reading[] | Promise<Reading[]>;
  /** The agent is ending, and Postgres has. */
  stop?(reason: StopReason): void | Promise<void>;
}

/** TLS takes both the files and the feature. */
export function tlsFilesOf({ spec, tls }: ComputeConfig): TlsFiles | undefined {
  return spec.features.includes('tls_experimental') ? tls : undefined;
}

/** Undefined while Postgres is not running. */
export function adminIfRunning(host: CompanionHost): Admin | undefined {
  try {
    return host.admin();
  } catch {
    return undefined;
  }
}
