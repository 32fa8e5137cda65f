import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

/** A seed fixes the faults and their delays. Where each lands still depends on the machine's pace. */
export class Random {
  readonly #seed: number;
  #draws = 0;

  constructor(seed: number) {
    this.#seed = seed;
  }

  below(limit: number): number {
    return createHash('sha256').update(`${this.#seed}:${this.#draws++}`).digest().readUInt32BE() % limit;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  some<T>(count: number, choices: readonly T[]): T[] {
    return Array.from({ length: count }, () => this.pick(choices));
  }

  chance(probability: number): boolean {
    return this.below(1000) < probability * 1000;
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.below(left.length), 1)[0]);
  }

  /** A random moment within the next `ms`. */
  moment(ms: number) {
    return sleep(this.below(ms));
  }
}
