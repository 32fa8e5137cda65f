import type { Lease } from '../../api/status.ts';
import type { CatalogProfile } from '../../catalog/types.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec, Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { abortable, settlesWithin } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { findKeptData } from '../directory.ts';
import type { Circumstances, Storage, StorageConfiguration, StorageContext, StorageLaunch } from '../storage.ts';
import { restoreBaseBackup } from './base-backup.ts';
import { DisposableDirectory } from './disposable-directory.ts';
import { LeaseKeeper } from './lease-keeper.ts';
import { findAgreedLsn } from './safekeeper-status.ts';
import { syncSafekeepers, tokenEnvironment } from './safekeeper-sync.ts';
import { kernelForbidsOvercommit, neonSettings } from './settings.ts';

const SYNC_RETRIES = 5;
/** The lease should come before the base backup, but a slow shard must not hold up the start. */
const FIRST_LEASE_WAIT_MS = 1000;
const CLEAR_AWAY_MS = 1000;
const DEFAULT_ACCESS_RULE = 'host all all all md5';

/** The pageservers and safekeepers hold the data; the data directory is a fresh base backup at every start. */
export class NeonStorage implements Storage {
  /** Neon's Postgres can begin only at the LSN of its base backup. */
  readonly restartsFromScratch = true;
  readonly #context: StorageContext;
  readonly #directory: DisposableDirectory;
  readonly #forbidsOvercommit = kernelForbidsOvercommit();
  #backup: 'not begun' | 'unfinished' | 'restored' = 'not begun';
  /** The pg_hba.conf that came with the base backup. */
  #backupAccessRules = '';
  #timelineId = '';
  #isPromoted = false;
  #lease: LeaseKeeper | undefined;

  constructor(context: StorageContext) {
    this.#context = context;
    this.#directory = new DisposableDirectory(context.dataDir);
  }

  async check(spec: Spec): Promise<void> {
    const { dataDir, installation } = this.#context;
    if (!(await installation.isNeonBuild())) {
      throw new Error(
        `the spec names Neon storage, but ${installation.postgres} is not a Neon build (it has no neon.control), ` +
          'so its writes would never reach the safekeepers; give a Neon build with --pgbin',
      );
    }
    const kept = findKeptData(dataDir);
    if (kept) {
      throw new Error(
        `${dataDir.path} holds kept data of ${kept.origin} storage, which Neon storage would replace; ` +
          'give another directory with --pgdata',
      );
    }
    if (this.#directory.wasPromoted && spec.mode.kind === 'replica') {
      throw new Error(
        `the compute in ${dataDir.path} was promoted, so its Replica spec is out of date; ` +
          'start it with the Primary spec, or give a new replica another directory with --pgdata',
      );
    }
    this.#timelineId = neonStorageOf(spec).timelineId;
  }

  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir, metrics } = this.#context;
    const storage = neonStorageOf(spec);
    this.#timelineId = storage.timelineId;
    await metrics.phase('prepare_ms', async () => {
      await this.#directory.moveToTrash();
      this.#backup = 'unfinished';
    });
    const lsn = await this.#findStartLsn(spec, signal);
    // A new timeline's safekeepers are at 0/0, which is no position.
    const order = { storage, mode: spec.mode.kind, lsn: lsn === 0n ? undefined : lsn };
    log.info({ lsn: order.lsn === undefined ? 'latest' : formatLsn(order.lsn) }, 'getting a base backup');
    await metrics.phase('basebackup_ms', () => restoreBaseBackup(this.#context, order, this.#directory, signal));
    this.#backupAccessRules = dataDir.read('pg_hba.conf') ?? '';
    this.#backup = 'restored';
  }

  configuration(spec: Spec, circumstances: Circumstances): StorageConfiguration {
    const rules = [this.#backupAccessRules.trimEnd(), ...spec.pgHba, DEFAULT_ACCESS_RULE];
    return {
      ...neonSettings(spec, neonStorageOf(spec), {
        ...circumstances,
        options: this.#context.options,
        isPromoted: this.#isPromoted,
        forbidsOvercommit: this.#forbidsOvercommit,
      }),
      files: { 'pg_hba.conf': `${rules.join('\n')}\n` },
    };
  }

  launch(spec: Spec): StorageLaunch {
    const { connstr } = this.#context.options;
    return {
      args: [],
      environment: tokenEnvironment(neonStorageOf(spec)),
      adminAddress: ({ port }) => ({
        host: connstr?.get('host') ?? '127.0.0.1',
        port,
        user: connstr?.get('user') ?? DEFAULT_ADMIN,
        password: connstr?.get('password'),
      }),
      // The agent's changes came from the control plane, which need not be told of them.
      adminSettings: { 'neon.forward_ddl': 'false' },
    };
  }

  catalogIdentity(): Pick<CatalogProfile, 'flavour' | 'timeline'> {
    return { flavour: 'neon', timeline: this.#timelineId };
  }

  afterStart(): void {
    void this.#directory.emptyTrash();
  }

  specChanged(spec: Spec): void {
    this.#lease?.follow(neonStorageOf(spec));
  }

  status(): { lease?: Lease } {
    return { lease: this.#lease?.status() };
  }

  beforePromotion(): void {
    this.#directory.markPromoted();
    this.#isPromoted = true;
  }

  async afterStop(spec: Spec, signal: AbortSignal): Promise<Lsn | undefined> {
    this.#lease?.stop();
    if (spec.mode.kind !== 'primary') return undefined;
    const limits = { retries: 0, timeoutMs: this.#context.options.stopTimeoutMs };
    return syncSafekeepers(this.#context, neonStorageOf(spec), limits, signal);
  }

  async close(): Promise<void> {
    this.#lease?.stop();
    if (this.#backup === 'not begun') return;
    const cleared =
      this.#backup === 'restored'
        ? this.#directory.emptyTrash()
        : this.#directory.clear().catch((error: unknown) => {
            log.warn(`could not clear the unfinished data directory: ${messageOf(error)}`);
          });
    await settlesWithin(CLEAR_AWAY_MS, cleared);
  }

  async #findStartLsn(spec: Spec, signal: AbortSignal): Promise<Lsn | undefined> {
    const { dataDir, metrics, options } = this.#context;
    const storage = neonStorageOf(spec);
    if (spec.mode.kind === 'replica') return undefined;
    if (spec.mode.kind === 'static') {
      const lease = (this.#lease ??= new LeaseKeeper(spec.mode.lsn));
      lease.follow(storage);
      await metrics.phase('prepare_ms', () =>
        settlesWithin(FIRST_LEASE_WAIT_MS, abortable(lease.firstOutcome, signal)),
      );
      return spec.mode.lsn;
    }
    const agreed = await metrics.phase('sync_sk_check_ms', () => findAgreedLsn(storage, signal));
    if (agreed !== undefined) return agreed;
    return metrics.phase('sync_safekeepers_ms', () => {
      dataDir.write('postgresql.conf', this.#context.configurationText(spec));
      const limits = { retries: SYNC_RETRIES, timeoutMs: options.initTimeoutMs };
      return syncSafekeepers(this.#context, storage, limits, signal);
    });
  }
}

function neonStorageOf({ storage }: Spec): NeonStorageSpec {
  if (storage.kind !== 'neon') throw new Error(`a compute on Neon storage cannot change to ${storage.kind} storage`);
  return storage;
}
