import { settlesWithin } from '../system/time.ts';

const MOST_QUEUED_BYTES = 4 << 20;

/**
 * Standard output as a place for logs. A reader that stalls or goes away must not stop the agent, and through it
 * Postgres, so lines past a bounded queue are dropped and counted.
 */
export class LogOutput {
  #dropped = 0;
  #closed = false;
  readonly #reportDropped: (lines: number) => void;

  constructor(reportDropped: (lines: number) => void) {
    this.#reportDropped = reportDropped;
    process.stdout.on('error', () => (this.#closed = true));
  }

  write(text: string): void {
    if (this.#closed) return;
    // After an overflow, wait for real room: otherwise every other line would be a report of dropped ones.
    if (process.stdout.writableLength > (this.#dropped > 0 ? MOST_QUEUED_BYTES / 2 : MOST_QUEUED_BYTES)) {
      this.#dropped++;
      return;
    }
    const dropped = this.#dropped;
    this.#dropped = 0;
    if (dropped > 0) this.#reportDropped(dropped);
    process.stdout.write(text);
  }

  async flush(timeoutMs: number): Promise<void> {
    if (this.#closed || process.stdout.writableLength === 0) return;
    await settlesWithin(timeoutMs, new Promise((resolve) => process.stdout.write('', resolve)));
  }
}
