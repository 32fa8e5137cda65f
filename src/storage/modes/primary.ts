import type { Spec } from '../../spec/spec.ts';
import { log } from '../../telemetry/log.ts';
import { bootstrap } from '../bootstrap/bootstrap.ts';
import type { BaseBackup } from '../bootstrap/first-copy.ts';
import type { KeptMark } from '../mark.ts';
import type { ModeStatus, ServerControl } from '../run-mode.ts';
import { originOf } from './kept-rules.ts';
import { StockMode } from './stock-mode.ts';

/** A writable cluster that was never a standby. A base backup becomes one by recovering in private first. */
export class PrimaryMode extends StockMode {
  #warnings: string[] = [];

  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    if (this.kept) return;
    const copy = await bootstrap(this.context, spec, signal);
    const cluster = copy.kind === 'cluster' ? { admin: copy.admin } : await this.#recover(copy, spec, signal);
    const { randomUUID } = await import('node:crypto');
    await this.keep({ state: 'kept', origin: originOf(spec), role: 'primary', id: randomUUID(), ...cluster });
  }

  start(server: ServerControl, _spec: Spec, signal: AbortSignal): Promise<void> {
    return server.launch(signal);
  }

  maintain(): void {
    // A primary depends on nothing outside its data directory.
  }

  status(): ModeStatus {
    return { restored_to: this.kept?.restored_to ?? null, warnings: this.#warnings };
  }

  promotion(): undefined {
    return undefined;
  }

  async #recover(
    backup: BaseBackup,
    spec: Spec,
    signal: AbortSignal,
  ): Promise<Pick<KeptMark, 'admin' | 'restored_to'>> {
    backup.releaseWal();
    const { finishClone } = await import('../recovery/clone.ts');
    const { admin, restoredTo, warnings } = await this.context.metrics.phase('recovery_ms', () =>
      finishClone(this.context, spec, this.defaults(), signal),
    );
    log.info(restoredTo, `restored to ${restoredTo.lsn} on timeline ${restoredTo.timeline}`);
    for (const warning of warnings) log.warn(warning);
    this.#warnings = warnings;
    return { admin, restored_to: restoredTo };
  }
}
