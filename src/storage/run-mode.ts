import type { Status } from '../api/status.ts';
import type { CatalogProfile } from '../catalog/types.ts';
import type { Admin } from '../postgres/admin.ts';
import type { PidFile } from '../postgres/pid-file.ts';
import type { RecoveryState } from '../postgres/recovery.ts';
import type { AdminAddress } from '../postgres/session.ts';
import type { Setting } from '../spec/conf-text.ts';
import type { Lsn } from '../spec/lsn.ts';
import type { Spec } from '../spec/spec.ts';

/**
 * How the data is run: as a primary, a standby, a static compute, or on Neon storage. Where its first copy comes from
 * is another question, answered in `bootstrap/`. Methods are in the order of their use.
 */
export interface RunMode {
  /** Pages come over the network, so a new connection is slow, and a query hangs while their server is down. */
  readonly hasRemotePages: boolean;

  /** Throws the reason if this spec may not use the data directory or the installation. Changes nothing. */
  check(spec: Spec): void | Promise<void>;
  /** Before each start of Postgres. Leaves a directory that it can start in, bootstrapping one if need be. */
  prepare(spec: Spec, signal: AbortSignal): Promise<void>;
  /** Also asked in a dry run, so it changes nothing. */
  configuration(spec: Spec, overrides: CatalogOverrides): ModeConfiguration;
  launchOptions(spec: Spec, overrides: CatalogOverrides): LaunchOptions;
  /** Launches Postgres, and resolves once it really is in this mode: caught up, paused, or writable. */
  start(server: ServerControl, spec: Spec, signal: AbortSignal): Promise<void>;
  catalogIdentity(): Pick<CatalogProfile, 'flavour' | 'timeline'>;
  /** Begins or redirects background work, such as keeping a slot or a lease. Called after a start and each new spec. */
  maintain(spec: Spec): void;
  /** `recovery` is from the latest check, and undefined on a primary. */
  status(recovery: RecoveryState | undefined): ModeStatus;
  /** Undefined unless this mode can become a primary. Changes nothing. */
  promotion(spec: Spec): Promotion | undefined;
  /** Postgres was running and has been stopped. Gives the LSN at which its WAL ends, where the storage knows one. */
  finalLsn(spec: Spec, signal: AbortSignal): Promise<Lsn | undefined>;
  /** Ends background work and clears away an unfinished start. Postgres is not running. Must be quick, and not throw. */
  close(): Promise<void>;
}

/** The storage's part of a promotion. */
export interface Promotion {
  /** The mode that runs the data from `commit` on. */
  primary: RunMode;
  /** Resolves once the standby has all the WAL that it can get. Changes nothing that lasts. */
  catchUp(signal: AbortSignal): Promise<void>;
  /** The point of no return: records on disk that this data is never a standby again. */
  commit(): void;
  /** Postgres has left recovery. Lets go of the former source. */
  finish(): Promise<void>;
}

/** Settings that are in force only for the sake of a change to the catalog. */
export interface CatalogOverrides {
  /** A project over its size limit must still get its roles and databases. */
  liftsSizeLimit: boolean;
  /** True until the subscriptions that the spec wants dropped are gone. */
  disablesSubscribers: boolean;
}

/** The mode's part of the server's configuration. Later settings win, in the order of these fields. */
export interface ModeConfiguration {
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
export interface LaunchOptions {
  args: string[];
  /** Whether `args` keep subscribers from starting, so that only a restart lets them. */
  argsDisableSubscribers: boolean;
  environment: Record<string, string | undefined>;
  adminAddress(pidFile: PidFile): AdminAddress;
  /** Added to the settings that every admin session starts with. */
  adminSettings: Record<string, string>;
}

export interface ServerControl {
  /** A new one after each launch. */
  readonly admin: Admin;
  /** Writes the configuration and runs Postgres until it accepts connections. After a failure none is left running. */
  launch(signal: AbortSignal): Promise<void>;
  /** Stops Postgres and launches it again. */
  relaunch(signal: AbortSignal): Promise<void>;
}

/** `mode` is given only where Postgres is no longer in that of the spec. */
export type ModeStatus = Partial<Pick<Status, 'lease' | 'replication' | 'restored_to' | 'mode' | 'warnings'>>;
