import type { CatalogProfile } from '../../catalog/types.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { listItems, settingsOf, settingValue } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import { discardUnfinished, findKeptData } from '../directory.ts';
import { type KeptMark, writeMark } from '../mark.ts';
import type { Storage, StorageConfiguration, StorageContext, StorageLaunch } from '../storage.ts';
import { accessFiles, formatDirectories } from './access.ts';

export const STANDBY_SIGNAL = 'standby.signal';

/** What local, cloned and restored data have in common: it is kept, and the agent reaches it over a private socket. */
export abstract class StockStorage implements Storage {
  readonly argsToHoldSubscribers = ['-c', 'max_logical_replication_workers=0'];
  protected readonly context: StorageContext;
  /** Set once the directory holds data that is never deleted. */
  protected kept: KeptMark | undefined;
  /** The admin until there is a mark to name one. */
  protected adminOfNewData = DEFAULT_ADMIN;
  /** Sockets stay open until Postgres restarts, whatever a later spec says. */
  #launchedWithSharedSockets = false;

  constructor(context: StorageContext) {
    this.context = context;
  }

  check(spec: Spec): void {
    this.kept = findKeptData(this.context.dataDir);
    if (!this.kept) return;
    if (!this.context.dataDir.has('PG_VERSION')) {
      throw new Error(
        `${this.context.dataDir.path} is marked as kept but holds no cluster; restore it, or empty it by hand`,
      );
    }
    // Postgres removes the signal when it is promoted, also by someone who went round the agent.
    if (this.kept.role === 'standby' && !this.context.dataDir.has(STANDBY_SIGNAL)) {
      this.kept = { ...this.kept, role: 'promoted' };
    }
    this.checkKeptData(spec, this.kept);
  }

  /** Throws the reason if the spec may not run the data that is already there. */
  protected abstract checkKeptData(spec: Spec, kept: KeptMark): void;

  abstract prepare(spec: Spec, signal: AbortSignal): Promise<void>;

  /** Call only once the data is on disk: from here on it is never deleted. */
  protected keep(mark: KeptMark): void {
    writeMark(this.context.dataDir, mark);
    this.kept = mark;
  }

  protected get adminName(): string {
    return this.context.options.connstr?.get('user') ?? this.kept?.admin ?? this.adminOfNewData;
  }

  configuration(spec: Spec): StorageConfiguration {
    const { options, dataDir } = this.context;
    const host = options.connstr?.get('host');
    const isPasswordlessTcp = host !== undefined && !host.startsWith('/') && !options.connstr?.has('password');
    const directories = this.#socketDirectories(spec);
    return {
      // The agent reads reasons out of Postgres's log, in English.
      defaults: settingsOf({
        lc_messages: 'C',
        timezone: 'UTC',
        log_timezone: 'UTC',
        default_text_search_config: 'pg_catalog.english',
      }),
      derived: [],
      overrides: settingsOf({ unix_socket_directories: formatDirectories(directories) }),
      files: accessFiles({
        admin: this.adminName,
        sharesSockets: this.#launchedWithSharedSockets || directories.length > 1,
        trustedOnLoopback: isPasswordlessTcp ? options.connstr?.get('user') : undefined,
        specRules: spec.pgHba,
        postgresUser: dataDir.owner,
      }),
    };
  }

  launch(spec: Spec): StorageLaunch {
    const directories = this.#socketDirectories(spec);
    this.#launchedWithSharedSockets = directories.length > 1;
    return {
      // On the command line too, so that ALTER SYSTEM cannot open a trusted socket to everyone.
      args: ['-k', formatDirectories(directories)],
      environment: {},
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

  async close(): Promise<void> {
    if (this.kept) return;
    await discardUnfinished(this.context.dataDir).catch((error: unknown) => {
      log.warn(`could not clear the unfinished data directory: ${messageOf(error)}`);
    });
  }

  #socketDirectories(spec: Spec): string[] {
    const connstrHost = this.context.options.connstr?.get('host');
    const inSpec = listItems(settingValue([...spec.baseSettings, ...spec.settings], 'unix_socket_directories'));
    return [
      ...new Set([this.context.socketDirectory, ...inSpec, ...(connstrHost?.startsWith('/') ? [connstrHost] : [])]),
    ];
  }
}
