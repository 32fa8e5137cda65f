import { closeSync, fdatasync, writev } from 'node:fs';
import { promisify } from 'node:util';

const BATCH_BYTES = 1 << 20;
const MOST_BATCH_PARTS = 512;
const FLUSH_EVERY_BYTES = 16 << 20;

const writeParts = promisify(writev);
const flush = promisify(fdatasync);

/** Writes off the main thread, one batch while the next is gathered, so that a slow disk holds up only the source. */
export class LargeFile {
  readonly #fd: number;
  readonly #flushesEarly: boolean;
  #batch: Buffer[] = [];
  #batchBytes = 0;
  #unflushedBytes = 0;
  #writing: Promise<void> = Promise.resolve();
  #flushing: Promise<void> | undefined;

  /** With `flushesEarly` the disk works during the download, and the final sync has little left to do. */
  constructor(fd: number, flushesEarly: boolean) {
    this.#fd = fd;
    this.#flushesEarly = flushesEarly;
  }

  /** Returns a promise if the caller must wait before adding more. */
  add(bytes: Buffer): Promise<void> | undefined {
    this.#batch.push(bytes);
    this.#batchBytes += bytes.length;
    return this.#batchBytes >= BATCH_BYTES || this.#batch.length >= MOST_BATCH_PARTS ? this.#sendBatch() : undefined;
  }

  /** Resolves once everything added is written. */
  async finish(): Promise<void> {
    await this.#sendBatch();
    await this.#writing;
    await this.#flushing;
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#writing]);
    await Promise.allSettled([this.#flushing]);
    closeSync(this.#fd);
  }

  async #sendBatch(): Promise<void> {
    await this.#writing;
    this.#writing = this.#write(this.#batch, this.#batchBytes);
    // A failure is thrown by the next wait for it.
    this.#writing.catch(() => undefined);
    this.#batch = [];
    this.#batchBytes = 0;
  }

  async #write(batch: Buffer[], size: number): Promise<void> {
    for (let parts = batch, left = size; left > 0;) {
      const { bytesWritten } = await writeParts(this.#fd, parts);
      left -= bytesWritten;
      if (left > 0) parts = [Buffer.concat(parts).subarray(bytesWritten)];
    }
    this.#unflushedBytes += size;
    if (!this.#flushesEarly || this.#flushing || this.#unflushedBytes < FLUSH_EVERY_BYTES) return;
    this.#unflushedBytes = 0;
    // A failed flush stays, for `finish` to throw: the kernel reports a lost write only once.
    this.#flushing = flush(this.#fd).then(() => (this.#flushing = undefined));
    this.#flushing.catch(() => undefined);
  }
}
