import type { CatalogProfile } from '../../catalog/types.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { listItems, type Setting, settingsOf, settingValue } from '../../spec/conf-text.ts';
import type { Lsn } from '../../spec/lsn.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { discardUnfinished, findKeptData } from '../directory.ts';
import { type KeptMark, readMark, writeMark } from '../mark.ts';
import { inheritedDefaults, walSizeDefaults } from '../recovery/inherited-settings.ts';
import type {
  CatalogOverrides,
  LaunchOptions,
  ModeConfiguration,
  ModeStatus,
  Promotion,
  RunMode,
  ServerControl,
} from '../run-mode.ts';
import { releaseClaims } from '../tablespace-claims.ts';
import { accessFiles, formatDirectories, type OriginalAccess } from './access.ts';
import { refusalOfKeptData } from './kept-rules.ts';

export const STANDBY_SIGNAL = 'standby.signal';

/** What all modes on stock Postgres have in common: the data is kept, and the agent reaches it over a private socket. */
export abstract class StockMode implements RunMode {
  readonly hasRemotePages = false;
  protected readonly context: StorageContext;
  /** Set once the directory holds data that is never deleted. */
  protected kept: KeptMark | undefined;
  /** The admin until there is a mark to name one. */
  protected adminOfNewData = DEFAULT_ADMIN;
  /** Sockets stay open until Postgres restarts, whatever a later spec says. */
  #launchedWithSharedSockets: boolean;
  /** Read once for each start: a cluster keeps its WAL segment size while it runs. */
  #walSizeDefaults: Setting[] | undefined;

  /** `previous` is the mode that this one takes a running Postgres over from. */
  constructor(context: StorageContext, previous?: StockMode) {
    this.context = context;
    this.kept = previous?.kept;
    this.#launchedWithSharedSockets = previous ? previous.#launchedWithSharedSockets : false;
  }

  abstract prepare(spec: Spec, signal: AbortSignal): Promise<void>;
  abstract start(server: ServerControl, spec: Spec, signal: AbortSignal): Promise<void>;
  abstract maintain(spec: Spec): void;
  abstract status(recovery: RecoveryState | undefined): ModeStatus;
  abstract promotion(spec: Spec): Promotion | undefined;

  check(spec: Spec): void | Promise<void> {
    const { dataDir } = this.context;
    this.#walSizeDefaults = undefined;
    this.kept = findKeptData(dataDir);
    if (!this.kept) return;
    if (!dataDir.has('PG_VERSION')) {
      throw new Error(`${dataDir.path} is marked as kept but holds no cluster; restore it, or empty it by hand`);
    }
    // Postgres removes the signal when it is promoted, also by someone who calls pg_promote() without the agent.
    const isInRecovery = dataDir.has(STANDBY_SIGNAL);
    if (this.kept.role === 'standby' && !isInRecovery) this.kept = { ...this.kept, role: 'promoted' };
    const refusal = refusalOfKeptData(this.kept, spec, isInRecovery);
    if (refusal) throw new Error(`the data directory ${dataDir.path} ${refusal}`);
  }

  configuration(spec: Spec): ModeConfiguration {
    const { options, dataDir } = this.context;
    const host = options.connstr?.get('host');
    const isPasswordlessTcp = host !== undefined && !host.startsWith('/') && !options.connstr?.has('password');
    const defaults = this.defaults();
    const directories = this.#socketDirectories(spec, defaults);
    return {
      defaults,
      derived: [],
      overrides: settingsOf({ unix_socket_directories: formatDirectories(directories) }),
      files: accessFiles({
        admin: this.adminName,
        sharesSockets: this.#launchedWithSharedSockets || directories.length > 1,
        trustedOnLoopback: isPasswordlessTcp ? options.connstr?.get('user') : undefined,
        specRules: spec.pgHba,
        original: this.originalAccess(),
        postgresUser: dataDir.owner,
      }),
    };
  }

  launchOptions(spec: Spec, { disablesSubscribers }: CatalogOverrides): LaunchOptions {
    const directories = this.#socketDirectories(spec, this.defaults());
    this.#launchedWithSharedSockets = directories.length > 1;
    // Stock Postgres has no setting that stops subscribers on a reload.
    const argsDisableSubscribers = disablesSubscribers && spec.managesCatalog;
    const subscriberArgs = argsDisableSubscribers ? ['-c', 'max_logical_replication_workers=0'] : [];
    return {
      // On the command line too, so that ALTER SYSTEM cannot open a trusted socket to everyone.
      args: ['-k', formatDirectories(directories), ...subscriberArgs],
      argsDisableSubscribers,
      // libpq gives up on TLS if it may not look into $HOME for certificates. Without one it asks for the user's own.
      environment: this.context.dataDir.owner ? { HOME: undefined } : {},
      adminAddress: ({ port }) => ({
        host: this.context.socketDirectory,
        port,
        user: this.adminName,
        password: undefined,
      }),
      // A synchronous standby may be waiting for the very role that the agent is about to create.
      adminSettings: { synchronous_commit: 'local' },
    };
  }

  catalogIdentity(): Pick<CatalogProfile, 'flavour' | 'timeline'> {
    return { flavour: 'stock', timeline: this.kept?.id ?? '' };
  }

  finalLsn(): Promise<Lsn | undefined> {
    return Promise.resolve(undefined);
  }

  async close(): Promise<void> {
    if (this.kept) return;
    await discardUnfinished(this.context.dataDir).catch((error: unknown) => {
      log.warn(`could not clear the unfinished data directory: ${messageOf(error)}`);
    });
  }

  protected get adminName(): string {
    return this.context.options.connstr?.get('user') ?? this.kept?.admin ?? this.adminOfNewData;
  }

  /** What the cluster runs with where the spec is silent. */
  protected defaults(): Setting[] {
    const { dataDir } = this.context;
    const usual = {
      lc_messages: 'C',
      timezone: 'UTC',
      log_timezone: 'UTC',
      default_text_search_config: 'pg_catalog.english',
    };
    return [
      ...settingsOf(usual),
      ...(this.kept?.origin === 'local'
        ? (this.#walSizeDefaults ??= walSizeDefaults(dataDir))
        : inheritedDefaults(dataDir)),
    ];
  }

  /** The access rules that take the place of the agent's own defaults. */
  protected originalAccess(): OriginalAccess | undefined {
    return undefined;
  }

  /** Call only once the data is on disk: from here on it is never deleted. */
  protected async keep(mark: KeptMark): Promise<void> {
    const before = readMark(this.context.dataDir);
    this.updateMark(mark);
    await releaseClaims(this.context.dataDir, before);
  }

  protected updateMark(mark: KeptMark): void {
    writeMark(this.context.dataDir, mark);
    this.kept = mark;
  }

  #socketDirectories(spec: Spec, defaults: Setting[]): string[] {
    const connstrHost = this.context.options.connstr?.get('host');
    const given = [...defaults, ...spec.baseSettings, ...spec.settings];
    const inSpec = listItems(settingValue(given, 'unix_socket_directories'));
    return [
      ...new Set([this.context.socketDirectory, ...inSpec, ...(connstrHost?.startsWith('/') ? [connstrHost] : [])]),
    ];
  }
}
