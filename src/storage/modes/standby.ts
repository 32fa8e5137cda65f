import { randomUUID } from 'node:crypto';
import { readControlFile } from '../../postgres/control-file.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { bootstrap } from '../bootstrap/bootstrap.ts';
import type { BaseBackup } from '../bootstrap/first-copy.ts';
import type { Standby } from '../recovery/replay.ts';
import { passfileFor, standbyOverrides } from '../recovery/standby-settings.ts';
import { findSuperuser } from '../recovery/superusers.ts';
import { ReplicationWatch } from '../replication/replication-watch.ts';
import type { CatalogOverrides, LaunchOptions, ModeConfiguration, ModeStatus, ServerControl } from '../run-mode.ts';
import { originOf } from './kept-rules.ts';
import { STANDBY_SIGNAL, StockMode } from './stock-mode.ts';

/** A base backup that stays in recovery: what a Replica and a Static compute have in common. */
export abstract class StandbyMode extends StockMode {
  protected watch = new ReplicationWatch();
  /** Whether WAL comes from a running server, and not from `restore_command` alone. */
  protected streams = false;
  /** Until the first start is over, by when the standby holds the source's WAL itself. */
  #backup: BaseBackup | undefined;

  /** Resolves once replay has come far enough for the compute to be `running`. */
  protected abstract awaitReplay(standby: Standby, spec: Spec, signal: AbortSignal): Promise<void>;

  override check(spec: Spec): void {
    super.check(spec);
    passfileFor(spec);
  }

  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir } = this.context;
    this.streams = spec.storage.kind === 'postgres';
    if (this.kept) return;
    const copy = await bootstrap(this.context, spec, signal);
    if (copy.kind !== 'base backup') throw new Error(`${spec.storage.kind} storage has nothing to follow`);
    this.#backup = copy;
    // Postgres remarks on its absence at every reload.
    dataDir.write('postgresql.auto.conf', '');
    this.adminOfNewData = findSuperuser(dataDir, readControlFile(dataDir).pageBytes);
    dataDir.write(STANDBY_SIGNAL, '', { durable: true });
  }

  override configuration(spec: Spec): ModeConfiguration {
    const base = super.configuration(spec);
    return {
      ...base,
      overrides: [...base.overrides, ...standbyOverrides(this.context, spec)],
      files: { ...base.files, ...passfileFor(spec) },
    };
  }

  override launchOptions(spec: Spec, overrides: CatalogOverrides): LaunchOptions {
    const watch = (this.watch = new ReplicationWatch());
    return { ...super.launchOptions(spec, overrides), onLog: (record) => watch.note(record) };
  }

  async start(server: ServerControl, spec: Spec, signal: AbortSignal): Promise<void> {
    const { metrics, options } = this.context;
    await this.#withSourcesLimits(() => server.launch(signal), signal);
    const standby: Standby = {
      server,
      patienceMs: options.initTimeoutMs,
      keepGoing: async () => {
        if (this.watch.needsHigherLimits) await this.#withSourcesLimits(() => server.relaunch(signal), signal);
      },
      failure: () => this.watch.failure,
    };
    await metrics.phase('recovery_ms', async () => {
      await this.#checkAdmin(server, signal);
      await this.awaitReplay(standby, spec, signal);
    });
    const id = this.kept?.id ?? randomUUID();
    this.keep({ state: 'kept', origin: originOf(spec), role: 'standby', admin: this.adminName, id });
    this.#backup?.releaseWal();
  }

  status(recovery: RecoveryState | undefined): ModeStatus {
    return recovery ? { replication: this.watch.describe(recovery, this.streams) } : {};
  }

  override async close(): Promise<void> {
    this.#backup?.releaseWal();
    await super.close();
  }

  /** Postgres records the source's higher limits in pg_control before it objects to them, so the next try has them. */
  async #withSourcesLimits(launch: () => Promise<void>, signal: AbortSignal): Promise<void> {
    const currentLimits = (): string => JSON.stringify(readControlFile(this.context.dataDir).limits);
    for (;;) {
      const limits = currentLimits();
      try {
        await launch();
        return;
      } catch (error) {
        signal.throwIfAborted();
        if (!this.watch.needsHigherLimits || limits === currentLimits()) throw error;
      }
    }
  }

  /** A standby cannot create roles, so it depends on one of the source's. */
  async #checkAdmin({ admin }: ServerControl, signal: AbortSignal): Promise<void> {
    const refusal = await admin
      .observe(signal, (session) => session.one<{ is_superuser: string }>('SHOW is_superuser'))
      .then((row) => (row.is_superuser === 'on' ? undefined : 'it is not a superuser'), messageOf);
    signal.throwIfAborted();
    if (refusal === undefined) return;
    throw new Error(
      `cannot use "${this.adminName}" as the standby's admin: ${refusal}; name a superuser of the source in --connstr`,
    );
  }
}
