import { randomUUID } from 'node:crypto';
import type { Replication } from '../../api/status.ts';
import type { LogRecord } from '../../postgres/log-records.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import { settingsOf } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { retry } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { emptyDirectory } from '../directory.ts';
import type { KeptMark } from '../mark.ts';
import { STANDBY_SIGNAL, StockStorage } from '../stock/stock-storage.ts';
import type { RunningServer, StorageConfiguration, StorageLaunch } from '../storage.ts';
import { finishClone } from './clone.ts';
import { readControlFile } from './control-file.ts';
import { refusalOfKeptData } from './kept-rules.ts';
import { alreadyPassed, awaitFirstStream, beforeBackupEnd, finishPromotion, pauseAt, type Standby } from './replay.ts';
import { ReplicationWatch } from './replication-watch.ts';
import { PASSFILE, passfileFor, raisedLimits, recoverySettings } from './standby-settings.ts';
import { findSuperuser } from './superusers.ts';

const DOWNLOAD_RETRIES = { retries: 10, firstDelayMs: 500 };

/** Data that begins as another server's base backup, and becomes a clone or a standby. */
export abstract class CopyStorage extends StockStorage {
  protected abstract readonly origin: 'postgres' | 'archive';
  #watch = new ReplicationWatch();
  /** The limits in pg_control when Postgres was last started. */
  #launchedLimits = '';

  /** Fills the directory with a base backup, synced to the disk. */
  protected abstract download(spec: Spec, signal: AbortSignal): Promise<void>;

  override check(spec: Spec): void {
    super.check(spec);
    passfileFor(spec);
  }

  protected checkKeptData(spec: Spec, kept: KeptMark): void {
    const refusal = refusalOfKeptData(kept, this.origin, spec.mode);
    if (refusal) throw new Error(`the data directory ${this.context.dataDir.path} ${refusal}`);
  }

  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir, metrics, progress } = this.context;
    if (!this.kept) {
      await metrics.phase('basebackup_ms', () => this.download(spec, signal));
      progress.finish();
      metrics.set('basebackup_bytes', progress.current()?.bytes ?? 0);
      await metrics.phase('recovery_ms', () => this.#adoptBackup(spec, signal));
    }
    if (spec.mode.kind === 'primary') dataDir.remove(PASSFILE);
    // Postgres would pause at once, in the wrong place, if the checkpoint alone made it consistent.
    if (spec.mode.kind === 'static' && spec.mode.lsn < readControlFile(dataDir).checkpoint)
      this.#refuseEarlyTarget(spec);
  }

  /** Each attempt gets an empty directory. */
  protected withFreshAttempts(signal: AbortSignal, attempt: () => Promise<void>): Promise<void> {
    const onRetry = (error: unknown, delayMs: number): void =>
      log.warn(`the base backup failed, trying again in ${Math.round(delayMs)} ms: ${messageOf(error)}`);
    return retry({ ...DOWNLOAD_RETRIES, onRetry }, signal, async () => {
      await emptyDirectory(this.context.dataDir, { state: 'unfinished', origin: this.origin });
      await attempt();
    });
  }

  protected async *counted(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of bytes) {
      this.context.progress.advance(chunk.length);
      yield chunk;
    }
  }

  async #adoptBackup(spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir } = this.context;
    // Postgres remarks on its absence at every reload.
    dataDir.write('postgresql.auto.conf', '');
    this.adminOfNewData = findSuperuser(dataDir, readControlFile(dataDir).pageBytes);
    if (spec.mode.kind !== 'primary') {
      dataDir.write(STANDBY_SIGNAL, '', { durable: true });
      return;
    }
    const admin = await finishClone(this.context, spec, this.adminOfNewData, signal);
    this.keep({ state: 'kept', origin: this.origin, role: 'primary', admin, id: randomUUID() });
  }

  override configuration(spec: Spec): StorageConfiguration {
    const { dataDir, options } = this.context;
    const base = super.configuration(spec);
    const { limits } = readControlFile(dataDir);
    // A Primary still has the signal until its promotion ends.
    if (!dataDir.has(STANDBY_SIGNAL)) {
      // Postgres cannot start without room for the prepared transactions that it may have inherited.
      const prepared = limits.max_prepared_transactions || undefined;
      // If hot_standby left the file at a promotion, Postgres would ask for a restart.
      const inherited = settingsOf({ max_prepared_transactions: prepared, hot_standby: 'on' });
      return { ...base, defaults: [...base.defaults, ...inherited] };
    }
    return {
      ...base,
      overrides: [
        ...base.overrides,
        ...raisedLimits(spec, limits),
        ...recoverySettings(spec, dataDir.file(PASSFILE), options.computeId ?? 'compute_agent'),
      ],
      files: { ...base.files, ...passfileFor(spec) },
    };
  }

  override launch(spec: Spec): StorageLaunch {
    this.#watch = new ReplicationWatch();
    this.#launchedLimits = this.#currentLimits();
    // libpq gives up on TLS if it may not look into $HOME for certificates. Without one it asks for the user's own.
    return { ...super.launch(spec), environment: this.context.dataDir.owner ? { HOME: undefined } : {} };
  }

  recoverFromFailedStart(spec: Spec): boolean {
    if (this.#watch.isTargetTooEarly) this.#refuseEarlyTarget(spec);
    // Postgres records the source's new limits before it objects to them.
    return this.#watch.needsHigherLimits && this.#launchedLimits !== this.#currentLimits();
  }

  async settle(server: RunningServer, spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir, options } = this.context;
    const { mode } = spec;
    const streams = this.origin === 'postgres';
    const standby: Standby = {
      server,
      patienceMs: options.initTimeoutMs,
      keepGoing: async () => (this.#watch.needsHigherLimits ? server.restart(signal) : undefined),
      failure: () => this.#watch.failure,
    };
    if (mode.kind === 'primary') {
      if (dataDir.has(STANDBY_SIGNAL)) await finishPromotion(server.admin, options.initTimeoutMs, signal);
      return;
    }
    await this.#checkAdmin(server, signal);
    if (mode.kind === 'static')
      await pauseAt(mode.lsn, { ...standby, streams, control: readControlFile(dataDir) }, signal);
    else if (streams && !this.kept) await awaitFirstStream(standby, signal);
    this.keep({
      state: 'kept',
      origin: this.origin,
      role: 'standby',
      admin: this.adminName,
      id: this.kept?.id ?? randomUUID(),
    });
  }

  onPostgresLog(record: LogRecord): void {
    if (this.kept?.role !== 'primary') this.#watch.note(record);
  }

  status(recovery: RecoveryState | undefined): { replication?: Replication } {
    return recovery ? { replication: this.#watch.describe(recovery, this.origin === 'postgres') } : {};
  }

  beforePromotion(): void {
    this.markPromoted(undefined);
  }

  protected markPromoted(slot: string | undefined): void {
    if (!this.kept) throw new Error('the standby has not finished starting');
    this.keep({ ...this.kept, role: 'promoted', slot });
  }

  /** A standby cannot create roles, so it depends on one of the source's. */
  async #checkAdmin({ admin }: RunningServer, signal: AbortSignal): Promise<void> {
    const refusal = await admin
      .observe(signal, (session) => session.one<{ is_superuser: string }>('SHOW is_superuser'))
      .then((row) => (row.is_superuser === 'on' ? undefined : 'it is not a superuser'), messageOf);
    signal.throwIfAborted();
    if (refusal === undefined) return;
    throw new Error(
      `cannot use "${this.adminName}" as the standby's admin: ${refusal}; name a superuser of the source in --connstr`,
    );
  }

  #refuseEarlyTarget({ mode }: Spec): void {
    if (mode.kind === 'static') throw this.kept ? alreadyPassed(mode.lsn) : beforeBackupEnd(mode.lsn);
  }

  #currentLimits(): string {
    return JSON.stringify(readControlFile(this.context.dataDir).limits);
  }
}
