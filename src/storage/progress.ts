import type { Progress } from '../api/progress.ts';
import { log } from '../telemetry/log.ts';

const LOG_EVERY_MS = 1000;

const BASE_BACKUP: Activity = { doing: 'receiving the base backup', done: 'received the base backup' };

/** What the log says while bytes move, and when they have. */
export interface Activity {
  doing: string;
  done: string;
}

/** How far the first copy has come, for `/status` and the log. */
export class TransferProgress {
  #transfer: { bytes: number; total: number | undefined; beganAt: number; endedAt?: number } | undefined;
  #loggedAt = 0;
  #activity = BASE_BACKUP;

  /** Each attempt begins again from zero. */
  begin(totalBytes?: number, activity = BASE_BACKUP): void {
    this.#activity = activity;
    this.#loggedAt = performance.now();
    this.#transfer = { bytes: 0, total: totalBytes, beganAt: this.#loggedAt };
  }

  /** Another file follows. */
  expectMore(bytes: number | undefined): void {
    if (this.#transfer) this.#transfer.total = bytes === undefined ? undefined : this.#transfer.bytes + bytes;
  }

  advance(bytes: number): void {
    if (!this.#transfer) return;
    this.#transfer.bytes += bytes;
    if (performance.now() - this.#loggedAt < LOG_EVERY_MS) return;
    this.#loggedAt = performance.now();
    log.info({ progress: this.current() }, this.#activity.doing);
  }

  finish(): void {
    if (!this.#transfer) return;
    this.#transfer.total = this.#transfer.bytes;
    this.#transfer.endedAt = performance.now();
    log.info({ progress: this.current() }, this.#activity.done);
  }

  /** The transfer in progress, else the last one, else null. */
  current(): Progress | null {
    if (!this.#transfer) return null;
    const { bytes, total, beganAt, endedAt = performance.now() } = this.#transfer;
    return {
      bytes,
      // A source's total is an estimate.
      total_bytes: total === undefined ? null : Math.max(total, bytes),
      bytes_per_second: Math.round((bytes * 1000) / Math.max(1, endedAt - beganAt)),
    };
  }
}
