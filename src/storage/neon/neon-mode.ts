import type { CatalogProfile } from '../../catalog/types.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import type { Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { abortable, settlesWithin } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import type {
  CatalogOverrides,
  LaunchOptions,
  ModeConfiguration,
  ModeStatus,
  Promotion,
  RunMode,
  ServerControl,
} from '../run-mode.ts';
import { bootstrapFromPageserver } from './bootstrap.ts';
import { DisposableDirectory } from './disposable-directory.ts';
import { LeaseKeeper } from './lease-keeper.ts';
import { checkDisposable, markPromoted, wasPromoted } from './neon-mark.ts';
import { syncSafekeepers, tokenEnvironment } from './safekeeper-sync.ts';
import { kernelForbidsOvercommit, neonSettings } from './settings.ts';

/** The lease should come before the base backup, but a slow shard must not hold up the start. */
const FIRST_LEASE_WAIT_MS = 1000;
const DELETION_WAIT_MS = 1000;
const SPEC_RULES = '# The spec has cluster.pg_hba, so the agent rewrites this file.';
const DEFAULT_ACCESS_RULE = 'host all all all md5';

/**
 * The pageservers and safekeepers hold the data. Neon's Postgres can begin only at the LSN of its base backup, so every
 * start takes a new one.
 */
export class NeonMode implements RunMode {
  readonly hasRemotePages = true;
  readonly #context: StorageContext;
  readonly #directory: DisposableDirectory;
  readonly #forbidsOvercommit = kernelForbidsOvercommit();
  #backup: 'not begun' | 'unfinished' | 'restored' = 'not begun';
  /** The pg_hba.conf that came with the base backup. */
  #backupAccessRules = '';
  #timelineId = '';
  /** Whether this agent first ran a replica, so that a Primary spec means a promotion. */
  #beganAsReplica = false;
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
    checkDisposable(dataDir);
    if (wasPromoted(dataDir) && spec.mode.kind === 'replica') {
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
    if (this.#backup === 'restored') await this.#context.beforeEmptying();
    await metrics.phase('prepare_ms', async () => {
      await this.#directory.moveToTrash();
      this.#backup = 'unfinished';
      if (spec.mode.kind === 'static') await this.#takeLease(spec.mode.lsn, storage, signal);
    });
    await bootstrapFromPageserver(this.#context, spec, storage, this.#directory, signal);
    this.#backupAccessRules = dataDir.read('pg_hba.conf') ?? '';
    dataDir.write('pg_hba.conf', accessRules(this.#backupAccessRules, spec));
    this.#backup = 'restored';
    this.#beganAsReplica ||= spec.mode.kind === 'replica';
  }

  configuration(spec: Spec, overrides: CatalogOverrides): ModeConfiguration {
    return {
      ...neonSettings(spec, neonStorageOf(spec), {
        ...overrides,
        options: this.#context.options,
        isPromoted: this.#beganAsReplica,
        forbidsOvercommit: this.#forbidsOvercommit,
      }),
      files: this.#accessFiles(spec),
    };
  }

  launchOptions(spec: Spec): LaunchOptions {
    const { connstr } = this.#context.options;
    return {
      args: [],
      argsDisableSubscribers: false,
      environment: {
        ...tokenEnvironment(neonStorageOf(spec)),
        // With this, the neon extension tells the control plane of changes to roles and databases.
        NEON_CONTROL_PLANE_TOKEN: process.env.NEON_CONTROL_PLANE_TOKEN,
      },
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

  start(server: ServerControl, _spec: Spec, signal: AbortSignal): Promise<void> {
    return server.launch(signal);
  }

  catalogIdentity(): Pick<CatalogProfile, 'flavour' | 'timeline'> {
    return { flavour: 'neon', timeline: this.#timelineId };
  }

  maintain(spec: Spec): void {
    if (this.#directory.hasTrash) void this.#directory.emptyTrash();
    this.#lease?.follow(neonStorageOf(spec));
  }

  status(): ModeStatus {
    return { lease: this.#lease?.status() };
  }

  promotion(): Promotion | undefined {
    if (!this.#beganAsReplica) return undefined;
    return {
      primary: this,
      // Only the control plane knows where the old primary's WAL ends, and it says so in `wal_flush_lsn`.
      catchUp: () => Promise.resolve(),
      commit: () => markPromoted(this.#context.dataDir),
      finish: () => Promise.resolve(),
    };
  }

  async finalLsn(spec: Spec, signal: AbortSignal): Promise<Lsn | undefined> {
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
    await settlesWithin(DELETION_WAIT_MS, cleared);
  }

  /** Unless specs bring rules of their own, pg_hba.conf is written at the start only, so that edits to it last. */
  #accessFiles(spec: Spec): ModeConfiguration['files'] {
    const hasSpecRules = spec.pgHba.length > 0 || this.#context.dataDir.read('pg_hba.conf')?.includes(SPEC_RULES);
    return hasSpecRules ? { 'pg_hba.conf': accessRules(this.#backupAccessRules, spec) } : {};
  }

  async #takeLease(lsn: Lsn, storage: NeonStorageSpec, signal: AbortSignal): Promise<void> {
    const lease = (this.#lease ??= new LeaseKeeper(lsn));
    lease.follow(storage);
    await settlesWithin(FIRST_LEASE_WAIT_MS, abortable(lease.firstOutcome, signal));
  }
}

function accessRules(fromBackup: string, { pgHba }: Spec): string {
  const heading = pgHba.length > 0 ? [SPEC_RULES] : [];
  return `${[...heading, fromBackup.trimEnd(), ...pgHba, DEFAULT_ACCESS_RULE].join('\n')}\n`;
}

function neonStorageOf({ storage }: Spec): NeonStorageSpec {
  if (storage.kind !== 'neon') throw new Error(`a compute on Neon storage cannot change to ${storage.kind} storage`);
  return storage;
}
