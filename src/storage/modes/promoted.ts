import { endRecovery } from '../../postgres/promotion.ts';
import { settingsOf } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { settlesWithin } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { PASSFILE, standbyOverrides } from '../recovery/standby-settings.ts';
import { SLOT_DROP_WAIT_MS, SourceSlot } from '../replication/source-slot.ts';
import type { ModeConfiguration, ModeStatus, Promotion, ServerControl } from '../run-mode.ts';
import { STANDBY_SIGNAL, StockMode } from './stock-mode.ts';

/** A primary that was a standby. Until Postgres has left recovery, it still gets WAL as that standby did. */
export class PromotedMode extends StockMode {
  /** Undefined if the promotion began in an earlier run of the agent. */
  readonly #replicaSpec: Spec | undefined;
  #slot: SourceSlot | undefined;
  #droppingSlot: Promise<void> | undefined;
  readonly #closed = new AbortController();

  constructor(context: StorageContext, replica?: { mode: StockMode; spec: Spec }) {
    super(context, replica?.mode);
    this.#replicaSpec = replica?.spec;
    this.#slot = replica && SourceSlot.of(context.dataDir, replica.spec.storage);
  }

  prepare({ storage }: Spec): Promise<void> {
    this.context.dataDir.remove(PASSFILE);
    if (this.kept?.slot !== undefined) this.#slot ??= SourceSlot.of(this.context.dataDir, storage, this.kept.slot);
    return Promise.resolve();
  }

  override configuration(spec: Spec): ModeConfiguration {
    const base = super.configuration(spec);
    // If hot_standby left the file at a promotion, Postgres would ask for a restart.
    const defaults = [...base.defaults, ...settingsOf({ hot_standby: 'on' })];
    const recovery = this.#isInRecovery ? standbyOverrides(this.context, this.#replicaSpec ?? spec) : [];
    return { ...base, defaults, overrides: [...base.overrides, ...recovery] };
  }

  async start(server: ServerControl, _spec: Spec, signal: AbortSignal): Promise<void> {
    const { metrics } = this.context;
    await server.launch(signal);
    if (!this.#isInRecovery) return;
    await metrics.phase('recovery_ms', () => endRecovery(server.admin, signal));
  }

  maintain(): void {
    if (!this.#isInRecovery) void this.#dropSlotOnce();
  }

  status(): ModeStatus {
    return {};
  }

  /** The rest of a promotion that has begun. */
  promotion(): Promotion {
    return {
      primary: this,
      catchUp: () => Promise.resolve(),
      commit: () => undefined,
      finish: async () => {
        this.context.dataDir.remove(PASSFILE);
        await settlesWithin(SLOT_DROP_WAIT_MS, this.#dropSlotOnce());
      },
    };
  }

  markPromoted(): void {
    if (!this.kept) throw new Error('the standby has not finished starting');
    this.updateMark({ ...this.kept, role: 'promoted', slot: this.#slot?.name });
  }

  override async close(): Promise<void> {
    this.#closed.abort(new Error('the agent is stopping'));
    await super.close();
  }

  get #isInRecovery(): boolean {
    return this.context.dataDir.has(STANDBY_SIGNAL);
  }

  /** One whole attempt, across kills. By a later start, the slot's name may be another standby's. */
  #dropSlotOnce(): Promise<void> {
    return (this.#droppingSlot ??= this.#dropSlot());
  }

  async #dropSlot(): Promise<void> {
    if (this.kept?.slot === undefined) return;
    await this.#slot?.tryToDrop(this.#closed.signal);
    try {
      if (!this.#closed.signal.aborted) this.updateMark({ ...this.kept, slot: undefined });
    } catch (error) {
      log.warn(`could not update the mark: ${messageOf(error)}`);
    }
  }
}
