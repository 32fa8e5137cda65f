import { settlesWithin } from '../system/time.ts';

const MOST_QUEUED_BYTES = 4 << 20;

/**
 * Standard output as a place for logs. A reader that stalls or goes away must not stop the agent, and through it
 * Postgres, so lines past a bounded queue are dropped and counted.
 */
export class LogOutput {
  #dropped = 0;
  #closed = false;
  /** The first lines wait for the event loop's next turn: opening the stream is slow, and spawning Postgres goes first. */
  #firstLines: string[] | undefined = [];
  readonly #reportDropped: (lines: number) => void;

  constructor(reportDropped: (lines: number) => void) {
    this.#reportDropped = reportDropped;
    setImmediate(() => this.#open());
    process.once('exit', () => this.#open());
  }

  write(text: string): void {
    if (this.#firstLines) return void this.#firstLines.push(text);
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
    this.#open();
    if (this.#closed || process.stdout.writableLength === 0) return;
    await settlesWithin(timeoutMs, new Promise((resolve) => process.stdout.write('', resolve)));
  }

  #open(): void {
    const lines = this.#firstLines;
    if (!lines) return;
    this.#firstLines = undefined;
    process.stdout.on('error', () => (this.#closed = true));
    if (lines.length > 0) this.write(lines.join(''));
  }
}
