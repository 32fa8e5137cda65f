import type { CatalogProfile } from '../catalog/types.ts';
import type { Companions } from '../companions/companions.ts';
import { Admin } from '../postgres/admin.ts';
import { AgentSessions } from '../postgres/agent-sessions.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import { hidesLog, LOG_TO_STDERR } from '../postgres/log-destination.ts';
import { stopOrphans } from '../postgres/orphans.ts';
import { Postmaster, type PostmasterExit } from '../postgres/postmaster.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import type { ComputeConfig, Spec } from '../spec/spec.ts';
import type { StorageContext } from '../storage/context.ts';
import { openRunMode } from '../storage/open.ts';
import type { TransferProgress } from '../storage/progress.ts';
import type { CatalogOverrides, Promotion, RunMode, ServerControl } from '../storage/run-mode.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import { LoadedFiles } from './config-files.ts';
import { type ChosenSettings, ConfigurationState, withFallback } from './configuration-state.ts';
import {
  AUTO_FILE,
  changedFiles,
  composeConfiguration,
  type Configuration,
  MAIN_FILE,
  preloadedLibraries,
  readSettings,
} from './configuration.ts';
import type { Instance } from './instance.ts';

export interface ServerParts {
  instance: Instance;
  options: AgentOptions;
  metrics: StartMetrics;
  progress: TransferProgress;
  companions: Companions;
  /** Postgres has been spawned, and the agent has nothing to do until it is ready. */
  onLaunch: () => void;
  /** Postgres had been ready, and ended without being asked to. */
  onUnaskedExit: (exit: PostmasterExit) => void;
}

/** The compute's Postgres across restarts: its configuration, its postmaster and the agent's connections to it. */
export class Server implements ServerControl {
  readonly instance: Instance;
  readonly options: AgentOptions;
  readonly metrics: StartMetrics;
  readonly companions: Companions;
  readonly configuration: ConfigurationState;
  readonly loadedFiles: LoadedFiles;
  readonly #listeners: Pick<ServerParts, 'onLaunch' | 'onUnaskedExit'>;
  readonly #agentSessions = new AgentSessions();
  #mode: RunMode;
  #postmaster: Postmaster | undefined;
  #admin: Admin | undefined;
  #argsDisableSubscribers = false;
  #written: Configuration | undefined;

  private constructor(parts: ServerParts, mode: RunMode, first: ComputeConfig) {
    this.instance = parts.instance;
    this.options = parts.options;
    this.metrics = parts.metrics;
    this.companions = parts.companions;
    this.configuration = new ConfigurationState(first);
    this.loadedFiles = new LoadedFiles(parts.instance.dataDir);
    this.#listeners = parts;
    this.#mode = mode;
  }

  static async create(parts: ServerParts, first: ComputeConfig): Promise<Server> {
    const { instance, options, metrics, progress, companions } = parts;
    const { dataDir, installation, socketDirectory } = instance;
    const context: StorageContext = {
      ...{ dataDir, installation, socketDirectory, options, metrics, progress },
      configurationText: (spec) => server.configurationFor({ ...server.wanted, spec }).files[MAIN_FILE],
      beforeEmptying: () => companions.beforeEmptying(server.wanted),
    };
    const server: Server = new Server(parts, await openRunMode(first.spec, context), first);
    return server;
  }

  get mode(): RunMode {
    return this.#mode;
  }

  get wanted(): ComputeConfig {
    return this.configuration.wanted;
  }

  /** The wanted spec. */
  get spec(): Spec {
    return this.wanted.spec;
  }

  /** The wanted settings, except for those that a fallback has replaced. */
  get applied(): ChosenSettings {
    return withFallback(this.chosenBy(this.wanted), this.configuration.fallback);
  }

  get dataDir(): DataDir {
    return this.instance.dataDir;
  }

  get isUp(): boolean {
    return this.#admin !== undefined;
  }

  get admin(): Admin {
    if (!this.#admin) throw new Error('Postgres is not running');
    return this.#admin;
  }

  /** What the agent last wrote for Postgres to read. */
  get written(): Configuration {
    return this.#written ?? this.compose(this.applied);
  }

  /** Undefined while Postgres is not running. */
  get postmaster(): Postmaster | undefined {
    return this.#postmaster;
  }

  /** Whether Postgres was started with arguments that keep its subscribers from running. */
  get argsDisableSubscribers(): boolean {
    return this.#argsDisableSubscribers;
  }

  chosenBy(config: ComputeConfig): ChosenSettings {
    return { spec: config.spec, companions: this.companions.needs(config) };
  }

  /** The files that a config would have. Changes nothing. */
  configurationFor(config: ComputeConfig, overrides?: CatalogOverrides, mode?: RunMode): Configuration {
    return this.compose(this.chosenBy(config), overrides, mode);
  }

  compose(
    { spec, companions }: ChosenSettings,
    overrides = this.configuration.overrides,
    mode = this.#mode,
  ): Configuration {
    const defaultPort = this.options.connstr?.get('port');
    return composeConfiguration({ spec, mode: mode.configuration(spec, overrides), companions, defaultPort });
  }

  catalogProfile(config = this.wanted): CatalogProfile {
    const { maintenanceDbExtensions, maintenanceDbSettings } = this.companions.needs(config);
    const { settings = [], autoSettings = [] } = this.configuration.lastStart ?? {};
    return {
      ...this.#mode.catalogIdentity(),
      privilegedRole: this.options.privilegedRole,
      preloadedLibraries: preloadedLibraries([...settings, ...autoSettings]),
      maintenanceDbExtensions,
      maintenanceDbSettings,
    };
  }

  /** Makes a config that has passed every check the wanted one. */
  accept(next: ComputeConfig): void {
    this.configuration.accept(next);
    if (this.#admin) this.#admin.concurrency = next.spec.reconfigureConcurrency;
  }

  /** The point of no return of a promotion: the mark on disk, the mode and the wanted spec change together. */
  becomePrimary(promotion: Promotion, primary: ComputeConfig): void {
    promotion.commit();
    this.#mode = promotion.primary;
    this.accept(primary);
  }

  /** Brings the files in line with what is to be applied. Gives whether any had to change. */
  writeConfiguration(configuration = this.compose(this.applied)): boolean {
    const changed = changedFiles(this.dataDir, configuration);
    for (const [name, content] of changed) this.dataDir.write(name, content);
    this.#written = configuration;
    return changed.length > 0;
  }

  async launch(signal: AbortSignal): Promise<void> {
    await this.metrics.phase('write_config_ms', () => this.writeConfiguration());
    await this.metrics.phase('start_postgres_ms', () => this.#launch(signal));
  }

  async relaunch(signal: AbortSignal): Promise<void> {
    await this.stop();
    this.writeConfiguration();
    await this.#launch(signal);
  }

  reload(): void {
    if (!this.isUp) return;
    this.loadedFiles.noteReload();
    this.#postmaster?.reload();
  }

  /** Leaves no process in the data directory. Safe to call twice at once. */
  async stop(): Promise<void> {
    const [postmaster, admin] = [this.#postmaster, this.#admin];
    const { stopTimeoutMs } = this.options;
    this.#admin = undefined;
    if (!postmaster) return;
    const [, exit] = await Promise.all([admin?.close(), postmaster.stop(stopTimeoutMs)]);
    if (exit.code !== 0 && this.#postmaster === postmaster) {
      await stopOrphans(this.dataDir, stopTimeoutMs, new AbortController().signal).catch((error: unknown) => {
        log.warn(messageOf(error));
      });
    }
    if (this.#postmaster === postmaster) this.#postmaster = undefined;
  }

  async #launch(signal: AbortSignal): Promise<void> {
    try {
      await this.#runPostmaster(signal);
    } catch (error) {
      const hasExited = this.#postmaster?.hasExited;
      await this.stop();
      signal.throwIfAborted();
      if (!hasExited || !hidesLog(this.loadedFiles.atStart)) throw error;
      // Only another try can tell the reason.
      await this.#runPostmaster(signal, LOG_TO_STDERR).finally(() => this.stop());
      throw error;
    }
  }

  async #runPostmaster(signal: AbortSignal, moreArgs: string[] = []): Promise<void> {
    signal.throwIfAborted();
    const { installation, dataDir } = this.instance;
    const chosen = this.applied;
    const launch = this.#mode.launchOptions(chosen.spec, this.configuration.overrides);
    const postmaster = (this.#postmaster = new Postmaster({
      installation,
      dataDir,
      args: [...launch.args, ...moreArgs],
      environment: launch.environment,
      wrapper: this.companions.wrapper(),
      onLog: (record) => this.companions.onPostgresLog(record),
    }));
    const ready = postmaster.ready(this.options.initTimeoutMs, signal);
    this.loadedFiles.noteStart();
    const [settings, autoSettings] = [readSettings(dataDir, MAIN_FILE), readSettings(dataDir, AUTO_FILE)];
    this.#listeners.onLaunch();
    // If the start will connect, the driver loads while Postgres starts.
    const willConnect = this.spec.managesCatalog || !this.#mode.hasRemotePages;
    const [pidFile] = await Promise.all([ready, willConnect && import('pg')]);
    const majorVersion = dataDir.majorVersion() ?? (await installation.majorVersion());
    signal.throwIfAborted();

    this.#admin = new Admin(launch.adminAddress(pidFile), majorVersion, launch.adminSettings, this.#agentSessions);
    this.#admin.concurrency = this.spec.reconfigureConcurrency;
    this.#argsDisableSubscribers = launch.argsDisableSubscribers;
    this.configuration.noteStart({ chosen, settings, autoSettings });
    void postmaster.exited.then(({ code, description }) => {
      if (postmaster.wasAskedToStop) return;
      this.#listeners.onUnaskedExit({ code, description: `Postgres ${description}: ${postmaster.lastWords()}` });
    });
  }
}
