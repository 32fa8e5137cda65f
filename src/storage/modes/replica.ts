import type { Spec } from '../../spec/spec.ts';
import { settlesWithin } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { awaitFirstStream } from '../recovery/replay.ts';
import { catchUp } from '../replication/catch-up.ts';
import { SLOT_DROP_WAIT_MS, SourceSlot } from '../replication/source-slot.ts';
import type { Standby } from '../replication/standby.ts';
import type { Promotion } from '../run-mode.ts';
import { PromotedMode } from './promoted.ts';
import { StandbyMode } from './standby-mode.ts';
import { STANDBY_SIGNAL } from './stock-mode.ts';

/** A standby that keeps following its source or its archive. */
export class ReplicaMode extends StandbyMode {
  /** The slot that has been made sure of since Postgres last started. */
  #slot: SourceSlot | undefined;
  #hasCreatedSlot = false;

  override async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    await super.prepare(spec, signal);
    // Kept data starts without its source, so `maintain` sees to its slot in the background.
    this.#slot = this.kept ? undefined : SourceSlot.of(this.context.dataDir, spec.storage);
    // Only after the download, so that one that fails or is killed leaves no slot.
    if (await this.#slot?.create(signal)) this.#hasCreatedSlot = true;
  }

  protected async awaitReplay(standby: Standby, { storage }: Spec, signal: AbortSignal): Promise<void> {
    if (storage.kind === 'postgres' && !this.kept) await awaitFirstStream(standby, signal);
  }

  override maintain(spec: Spec): void {
    super.maintain(spec);
    const before = this.#slot;
    const slot = (this.#slot = SourceSlot.of(this.context.dataDir, spec.storage));
    if (before?.description === slot?.description) return;
    if (before) log.warn(`${before.description} is no longer used, and holds WAL until it is dropped`);
    void slot?.tryToCreate(this.ended.signal);
  }

  promotion(spec: Spec): Promotion {
    const primary = new PromotedMode(this.context, { mode: this, spec });
    return {
      ...primary.promotion(),
      catchUp: async (signal) => {
        if (this.standby && this.context.dataDir.has(STANDBY_SIGNAL)) await catchUp(this.standby, spec, signal);
      },
      commit: () => {
        primary.markPromoted();
        this.ended.abort(new Error('the standby is being promoted'));
      },
    };
  }

  override async close(): Promise<void> {
    const isOrphaned = this.#hasCreatedSlot && !this.kept;
    if (isOrphaned && this.#slot) await settlesWithin(SLOT_DROP_WAIT_MS, this.#slot.tryToDrop(this.ended.signal));
    await super.close();
  }
}
