import type { Spec } from '../../spec/spec.ts';
import { bootstrap } from '../bootstrap/bootstrap.ts';
import type { BaseBackup } from '../bootstrap/first-copy.ts';
import type { ModeStatus, ServerControl } from '../run-mode.ts';
import { originOf } from './kept-rules.ts';
import { StockMode } from './stock-mode.ts';

/** A writable cluster that was never a standby. A base backup becomes one by recovering in private first. */
export class PrimaryMode extends StockMode {
  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    if (this.kept) return;
    const copy = await bootstrap(this.context, spec, signal);
    const admin = copy.kind === 'cluster' ? copy.admin : await this.#recover(copy, spec, signal);
    const { randomUUID } = await import('node:crypto');
    this.keep({ state: 'kept', origin: originOf(spec), role: 'primary', admin, id: randomUUID() });
  }

  start(server: ServerControl, _spec: Spec, signal: AbortSignal): Promise<void> {
    return server.launch(signal);
  }

  maintain(): void {
    // A primary depends on nothing outside its data directory.
  }

  status(): ModeStatus {
    return {};
  }

  promotion(): undefined {
    return undefined;
  }

  async #recover(backup: BaseBackup, spec: Spec, signal: AbortSignal): Promise<string> {
    backup.releaseWal();
    const { finishClone } = await import('../recovery/clone.ts');
    return this.context.metrics.phase('recovery_ms', () => finishClone(this.context, spec, signal));
  }
}
