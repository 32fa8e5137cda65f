import { constants } from 'node:fs';
import { open } from 'node:fs/promises';

const ROUND = { bytes: 16 << 20, files: 4096 };
/** With this many rounds' worth waiting, so does the writer. Else the kernel would make it wait, and all requests too. */
const MOST_ROUNDS_BEHIND = 4;
/** The size of Node's thread pool. Syncs that wait together share one commit of the file system's journal. */
const SYNCS_AT_ONCE = 4;
/** By now the name may be a link or a pipe that the directory's owner has put there. */
const CAREFULLY = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** Brings files to the disk off the main thread, in rounds, while later ones are being written. */
export class Flusher {
  readonly #paths = new Set<string>();
  readonly #signal: AbortSignal | undefined;
  #bytes = 0;
  #round: Promise<void> | undefined;
  #isCancelled = false;

  constructor(signal: AbortSignal | undefined) {
    this.#signal = signal;
  }

  /** Returns a promise if the writer must wait for the disk. */
  noteWrite(path: string, bytes: number): Promise<void> | undefined {
    this.#paths.add(path);
    this.#bytes += bytes;
    const roundsDue = Math.max(this.#bytes / ROUND.bytes, this.#paths.size / ROUND.files);
    if (this.#round) return roundsDue >= MOST_ROUNDS_BEHIND ? this.#round : undefined;
    if (roundsDue >= 1) this.#beginRound();
    return undefined;
  }

  /** Resolves once everything noted is on the disk, and these directories too. */
  async finish(directories: string[]): Promise<void> {
    await this.#round;
    await this.#sync([...this.#paths, ...directories]);
  }

  async cancel(): Promise<void> {
    this.#isCancelled = true;
    await Promise.allSettled([this.#round]);
  }

  #beginRound(): void {
    // A failed round stays, to be thrown by the next wait: the kernel reports a lost write only once.
    this.#round = this.#sync([...this.#paths]).then(() => (this.#round = undefined));
    this.#round.catch(() => undefined);
    this.#paths.clear();
    this.#bytes = 0;
  }

  async #sync(paths: string[]): Promise<void> {
    const waiting = paths.values();
    const syncInTurn = async (): Promise<void> => {
      for (const path of waiting) {
        if (this.#isCancelled) return;
        this.#signal?.throwIfAborted();
        const file = await open(path, CAREFULLY);
        await file.sync().finally(() => file.close());
      }
    };
    const outcomes = await Promise.allSettled(Array.from({ length: SYNCS_AT_ONCE }, syncInTurn));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
