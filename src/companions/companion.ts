import type { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import type { Installation } from '../postgres/installation.ts';
import type { LogRecord } from '../postgres/log-records.ts';
import type { Setting } from '../spec/conf-text.ts';
import type { Spec, TlsFiles } from '../spec/spec.ts';
import type { Scheduler } from '../system/scheduler.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import type { CompanionOptions } from './options.ts';

/** A spec together with the TLS files that go with it. */
export interface Assignment {
  spec: Spec;
  tls: TlsFiles | undefined;
}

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
  /** Created in the home database. */
  homeExtensions: string[];
  /** Set on the home database. */
  homeSettings: Record<string, string>;
}

/** Something that runs beside Postgres. It is loaded only if it is asked for. */
export interface Companion {
  /** Also asked in a dry run, so it changes nothing. Throws a `SpecError` for what it cannot do. */
  needs?(assignment: Assignment): Partial<CompanionNeeds>;
  /** Before the data directory is filled. */
  prepareMachine?(assignment: Assignment, signal: AbortSignal): Promise<void>;
  /** Before Postgres reads the configuration of this assignment: at the start, and at each reconfiguration. */
  prepare?(assignment: Assignment, signal: AbortSignal): Promise<void>;
  /** A command to start Postgres through. */
  wrapper?(): string[];
  /** Postgres runs with this assignment. Nothing waits for it. */
  apply?(assignment: Assignment, signal: AbortSignal): Promise<void>;
  onPostgresLog?(record: LogRecord): void;
  /** Throws the reason if a replica must not be promoted yet. */
  checkPromotion?(): void;
  /** The agent is ending, and Postgres has. */
  stop?(): Promise<void>;
}
