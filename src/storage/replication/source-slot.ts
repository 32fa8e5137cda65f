import { readControlFile } from '../../postgres/control-file.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import type { Connstring } from '../../spec/connstring.ts';
import type { StorageSpec } from '../../spec/storage-spec.ts';
import { messageOf } from '../../system/errors.ts';
import { retry } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { describePeer } from '../wire/peer.ts';
import { judgeSourceError, Source } from './source.ts';

const TIMEOUT_MS = 15_000;
const RETRY_POLICY = { retries: 5, firstDelayMs: 500 };
/** How long a stop or a promotion waits for a source that may be dead. */
export const SLOT_DROP_WAIT_MS = 1000;

/** The replication slot that a Replica streams through, on its source. */
export class SourceSlot {
  readonly name: string;
  readonly #connstring: Connstring;

  readonly #dataDir: DataDir;

  private constructor(dataDir: DataDir, connstring: Connstring, name: string) {
    this.#dataDir = dataDir;
    this.#connstring = connstring;
    this.name = name;
  }

  /** Undefined if the storage streams through none. `name` takes the place of the one in the spec. */
  static of(dataDir: DataDir, storage: StorageSpec, name?: string): SourceSlot | undefined {
    if (storage.kind !== 'postgres') return undefined;
    const slot = name ?? storage.slot;
    return slot === undefined ? undefined : new SourceSlot(dataDir, storage.source, slot);
  }

  get description(): string {
    return `replication slot "${this.name}" at ${describePeer(this.#connstring)}`;
  }

  /** Whether it had to be created. */
  create(signal: AbortSignal): Promise<boolean> {
    return retry(RETRY_POLICY, signal, () => this.#onSource(signal, (source) => source.ensureSlot(this.name)));
  }

  /** A failure is only logged. */
  async tryToCreate(signal: AbortSignal): Promise<void> {
    await this.#onSource(signal, (source) => source.ensureSlot(this.name)).catch(this.#warn('make sure of'));
  }

  /** A failure is only logged. */
  async tryToDrop(signal: AbortSignal): Promise<void> {
    await this.#onSource(signal, (source, limit) => source.dropSlot(this.name, limit)).catch(this.#warn('drop'));
  }

  #onSource<T>(signal: AbortSignal, work: (source: Source, signal: AbortSignal) => Promise<T>): Promise<T> {
    return Source.during(this.#connstring, TIMEOUT_MS, signal, async (source, limit) => {
      // The address may by now lead to another cluster, whose slots are none of this standby's business.
      await source.identifyAs(readControlFile(this.#dataDir).systemIdentifier);
      return work(source, limit);
    }).catch((error: unknown) => {
      throw judgeSourceError(error);
    });
  }

  #warn(verb: string): (error: unknown) => void {
    return (error) => log.warn(`could not ${verb} ${this.description}: ${messageOf(error)}`);
  }
}
