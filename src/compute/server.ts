import type { CatalogProfile } from '../catalog/types.ts';
import type { Assignment } from '../companions/companion.ts';
import type { Companions } from '../companions/companions.ts';
import { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import { stopOrphans } from '../postgres/orphans.ts';
import { Postmaster, type PostmasterExit } from '../postgres/postmaster.ts';
import { Visits } from '../postgres/visits.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import { parseConfText, type Setting } from '../spec/conf-text.ts';
import type { Spec } from '../spec/spec.ts';
import { openStorage } from '../storage/open.ts';
import type { TransferProgress } from '../storage/progress.ts';
import type { Circumstances, RunningServer, Storage } from '../storage/storage.ts';
import { messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import type { StartMetrics } from '../telemetry/start-metrics.ts';
import { AUTO_FILE, composeConfiguration, type Configuration, MAIN_FILE, preloadedLibraries } from './configuration.ts';
import type { Site } from './site.ts';

export interface ServerParts {
  site: Site;
  options: AgentOptions;
  metrics: StartMetrics;
  progress: TransferProgress;
  companions: Companions;
  /** Postgres had been ready, and ended without being asked to. */
  onUnaskedExit: (exit: PostmasterExit) => void;
}

/** What Postgres last started with, and so can start with again. */
export interface Launched {
  assignment: Assignment;
  settings: Setting[];
  autoSettings: Setting[];
}

/** The compute's Postgres across restarts: its files, its postmaster and the agent's connections to it. */
export class Server implements RunningServer {
  readonly site: Site;
  readonly storage: Storage;
  readonly companions: Companions;
  readonly visits = new Visits();
  /** The one whose settings are on disk. */
  assignment: Assignment;
  circumstances: Circumstances;
  launched: Launched | undefined;
  /** The spec's delta operations failed part of the way, so neither it nor the one before describes the catalog. */
  hasUnfinishedDeltas = false;
  readonly #parts: ServerParts;
  #postmaster: Postmaster | undefined;
  #admin: Admin | undefined;

  private constructor(parts: ServerParts, storage: Storage, assignment: Assignment) {
    this.#parts = parts;
    this.site = parts.site;
    this.storage = storage;
    this.companions = parts.companions;
    this.assignment = assignment;
    const { managesCatalog, dropSubscriptionsBeforeStart } = assignment.spec;
    this.circumstances = { isChangingCatalog: managesCatalog, holdsSubscribers: dropSubscriptionsBeforeStart };
  }

  static async create(parts: ServerParts, assignment: Assignment): Promise<Server> {
    const { site, options, metrics, progress } = parts;
    const { dataDir, installation, socketDirectory } = site;
    const configurationText = (spec: Spec): string => server.configurationFor({ ...assignment, spec }).files[MAIN_FILE];
    const context = { dataDir, installation, socketDirectory, options, metrics, progress, configurationText };
    const server: Server = new Server(parts, await openStorage(assignment.spec.storage, context), assignment);
    return server;
  }

  get spec(): Spec {
    return this.assignment.spec;
  }

  get dataDir(): DataDir {
    return this.site.dataDir;
  }

  get isUp(): boolean {
    return this.#admin !== undefined;
  }

  get admin(): Admin {
    if (!this.#admin) throw new Error('Postgres is not running');
    return this.#admin;
  }

  configurationFor(assignment: Assignment, circumstances = this.circumstances): Configuration {
    return composeConfiguration({
      spec: assignment.spec,
      storage: this.storage.configuration(assignment.spec, circumstances),
      companions: this.companions.needs(assignment),
      defaultPort: this.#parts.options.connstr?.get('port'),
    });
  }

  catalogProfile(assignment = this.assignment): CatalogProfile {
    const { homeExtensions, homeSettings } = this.companions.needs(assignment);
    const { settings = [], autoSettings = [] } = this.launched ?? {};
    return {
      ...this.storage.catalogIdentity(),
      privilegedRole: this.#parts.options.privilegedRole,
      preloadedLibraries: preloadedLibraries([...settings, ...autoSettings]),
      homeExtensions,
      homeSettings,
    };
  }

  /** The files that differ from those on disk. */
  changedFiles({ files }: Configuration): [name: string, content: string][] {
    return Object.entries(files).filter(([name, content]) => this.dataDir.read(name) !== content);
  }

  /** The settings in a file of the data directory. None if it cannot be read: Postgres will say why. */
  readSettings(file: string): Setting[] {
    try {
      return parseConfText(this.dataDir.read(file) ?? '');
    } catch {
      return [];
    }
  }

  writeConfiguration(): Configuration {
    const configuration = this.configurationFor(this.assignment);
    for (const [name, content] of this.changedFiles(configuration)) this.dataDir.write(name, content);
    return configuration;
  }

  /** Resolves once Postgres accepts connections. After a failure no Postgres is left running. */
  async launch(configuration: Configuration, signal: AbortSignal, extraArgs: string[] = []): Promise<void> {
    try {
      await this.#launchOnce(configuration, signal, extraArgs);
    } catch (error) {
      await this.stop();
      signal.throwIfAborted();
      if (!(error instanceof Error) || !this.storage.recoverFromFailedStart?.(this.spec, error)) throw error;
      await this.launch(this.writeConfiguration(), signal, extraArgs);
    }
  }

  async restart(signal: AbortSignal): Promise<void> {
    await this.stop();
    await this.launch(this.writeConfiguration(), signal);
  }

  reload(): void {
    if (this.isUp) this.#postmaster?.reload();
  }

  /** Leaves no process in the data directory. Safe to call twice at once. */
  async stop(): Promise<void> {
    const [postmaster, admin] = [this.#postmaster, this.#admin];
    const { stopTimeoutMs } = this.#parts.options;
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

  async #launchOnce({ settings }: Configuration, signal: AbortSignal, extraArgs: string[]): Promise<void> {
    signal.throwIfAborted();
    const { installation, dataDir } = this.site;
    const launch = this.storage.launch(this.spec);
    const postmaster = (this.#postmaster = new Postmaster({
      installation,
      dataDir,
      args: [...launch.args, ...extraArgs],
      environment: launch.environment,
      wrapper: this.companions.wrapper(),
      onLog: (record) => {
        this.storage.onPostgresLog?.(record);
        this.companions.onPostgresLog(record);
      },
    }));
    const ready = postmaster.ready(this.#parts.options.initTimeoutMs, signal);
    // The driver loads while Postgres starts.
    const [pidFile] = await Promise.all([ready, import('pg')]);
    const majorVersion = dataDir.majorVersion() ?? (await installation.majorVersion());
    signal.throwIfAborted();

    this.#admin = new Admin(launch.adminAddress(pidFile), majorVersion, launch.adminSettings, this.visits);
    this.#admin.concurrency = this.spec.reconfigureConcurrency;
    this.launched = { assignment: this.assignment, settings, autoSettings: this.readSettings(AUTO_FILE) };
    void postmaster.exited.then(({ code, description }) => {
      if (postmaster.wasAskedToStop) return;
      this.#parts.onUnaskedExit({ code, description: `Postgres ${description}: ${postmaster.lastWords()}` });
    });
  }
}
