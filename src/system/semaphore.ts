import { abortable } from './time.ts';

/** Lets `capacity` pieces of work run at a time, in the order that they came. */
export class Semaphore {
  capacity: number;
  #inUse = 0;
  readonly #waiting = new Set<() => void>();

  constructor(capacity: number) {
    this.capacity = capacity;
  }

  get inUse(): number {
    return this.#inUse;
  }

  /** The signal only ends the wait for a turn. If there is room, `work` begins before this returns. */
  async run<T>(signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
    signal?.throwIfAborted();
    if (this.#inUse < this.capacity && this.#waiting.size === 0) this.#inUse++;
    else await this.#waitForTurn(signal);
    try {
      return await work();
    } finally {
      this.#release();
    }
  }

  async #waitForTurn(signal: AbortSignal | undefined): Promise<void> {
    let admit = (): void => undefined;
    const turn = new Promise<void>((resolve) => this.#waiting.add((admit = resolve)));
    try {
      await abortable(turn, signal);
    } catch (error) {
      const wasAdmitted = !this.#waiting.delete(admit);
      if (wasAdmitted) this.#release();
      throw error;
    }
  }

  #release(): void {
    this.#inUse--;
    for (const admit of this.#waiting) {
      if (this.#inUse >= this.capacity) break;
      this.#waiting.delete(admit);
      this.#inUse++;
      admit();
    }
  }
}
