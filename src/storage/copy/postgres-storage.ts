import type { Lsn } from '../../spec/lsn.ts';
import type { PostgresStorageSpec, Spec } from '../../spec/spec.ts';
import { explain, messageOf } from '../../system/errors.ts';
import { settlesWithin, withDeadline } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { RunningServer } from '../storage.ts';
import { unpackTar } from '../unpack/unpack.ts';
import { describePeer } from '../wire/dial.ts';
import { checkSameVersion, isLeftOut } from './backup-contents.ts';
import { CopyStorage } from './copy-storage.ts';
import { beforeBackupEnd } from './replay.ts';
import { judgeSourceError, Source } from './source.ts';
import { PASSFILE } from './standby-settings.ts';

const SLOT_ERRAND_TIMEOUT_MS = 15_000;
/** How long a stop or a promotion waits for a source that may be dead. */
const SLOT_DROP_WAIT_MS = 1000;

type SlottedStorage = PostgresStorageSpec & { slot: string };

/** A base backup of a running Postgres, which a standby then follows. */
export class PostgresStorage extends CopyStorage {
  protected readonly origin = 'postgres';
  /** The backup's connection. It holds the source's WAL until the standby has taken over. */
  #source: Source | undefined;
  /** Where the Replica has its slot. */
  #slotted: SlottedStorage | undefined;
  #hasCreatedSlot = false;
  #isResuming = true;
  readonly #closed = new AbortController();

  override async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    const { storage } = spec;
    const slot = this.kept?.slot;
    this.#slotted = slot !== undefined && storage.kind === 'postgres' ? { ...storage, slot } : slottedStorage(spec);
    this.#isResuming = this.kept !== undefined;
    await super.prepare(spec, signal);
  }

  protected async download(spec: Spec, signal: AbortSignal): Promise<void> {
    const { storage } = spec;
    if (storage.kind !== 'postgres') throw new Error(`${storage.kind} storage has no source`);
    await this.withFreshAttempts(signal, async () => {
      try {
        this.#source = await Source.connect(storage.source, this.context.options.initTimeoutMs, signal);
        await this.#copy(this.#source, spec, signal);
      } catch (error) {
        this.#source?.close();
        throw judgeSourceError(error);
      }
    }).catch((error: unknown) => {
      signal.throwIfAborted();
      throw explain(`cannot copy the Postgres at ${describePeer(storage.source)}`, error);
    });
    if (spec.mode.kind === 'primary') this.#source?.close();
  }

  async #copy(source: Source, { mode }: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir, installation, progress } = this.context;
    checkSameVersion('it', source.majorVersion, await installation.majorVersion());
    await source.holdWal();
    const checkTarget = (position: Lsn): void => {
      if (mode.kind === 'static' && mode.lsn < position) throw beforeBackupEnd(mode.lsn, position);
    };
    const tar = source.baseBackup({
      onStart: (start, estimatedBytes) => {
        checkTarget(start);
        progress.begin(estimatedBytes);
      },
      onEnd: checkTarget,
    });
    const { path: into, owner } = dataDir;
    await unpackTar(this.counted(tar), { into, owner, durable: true, skip: isLeftOut, signal });
    // Only now, so that a download that fails or is killed leaves no slot.
    if (this.#slotted && (await source.ensureSlot(this.#slotted.slot))) this.#hasCreatedSlot = true;
  }

  override async settle(server: RunningServer, spec: Spec, signal: AbortSignal): Promise<void> {
    await super.settle(server, spec, signal);
    this.#source?.close();
  }

  /** Kept data starts without its source, so the slot is seen to in the background. */
  afterStart(): void {
    if (this.kept?.role === 'promoted') void this.#dropSlotOnce();
    else if (this.#isResuming) void this.#ensureSlot();
  }

  specChanged(spec: Spec): void {
    if (spec.mode.kind !== 'replica') return;
    const before = this.#slotted;
    const now = (this.#slotted = slottedStorage(spec));
    if (addressOfSlot(before) === addressOfSlot(now)) return;
    if (before) log.warn(`${addressOfSlot(before)} is no longer used, and holds WAL until it is dropped`);
    void this.#ensureSlot();
  }

  override beforePromotion(): void {
    this.markPromoted(this.#slotted?.slot);
  }

  async afterPromotion(): Promise<void> {
    this.context.dataDir.remove(PASSFILE);
    await settlesWithin(SLOT_DROP_WAIT_MS, this.#dropSlotOnce());
  }

  override async close(): Promise<void> {
    this.#source?.close();
    if (this.#hasCreatedSlot && !this.kept) await settlesWithin(SLOT_DROP_WAIT_MS, this.#dropSlot());
    this.#closed.abort(new Error('the agent is stopping'));
    await super.close();
  }

  #ensureSlot(): Promise<void> {
    return this.#visitSource('make sure of', (source, slot) => source.ensureSlot(slot));
  }

  #dropSlot(): Promise<void> {
    return this.#visitSource('drop', (source, slot, signal) => source.dropSlot(slot, signal));
  }

  /** One whole attempt, across kills. By a later start, the slot's name may be another standby's. */
  async #dropSlotOnce(): Promise<void> {
    if (this.kept?.slot === undefined) return;
    await this.#dropSlot();
    try {
      if (!this.#closed.signal.aborted) this.keep({ ...this.kept, slot: undefined });
    } catch (error) {
      log.warn(`could not update the mark: ${messageOf(error)}`);
    }
  }

  /** A failure is only logged. */
  async #visitSource(
    verb: string,
    errand: (source: Source, slot: string, signal: AbortSignal) => Promise<unknown>,
  ): Promise<void> {
    const storage = this.#slotted;
    if (!storage) return;
    await withDeadline('the source', SLOT_ERRAND_TIMEOUT_MS, this.#closed.signal, async (signal) => {
      const source = await Source.connect(storage.source, SLOT_ERRAND_TIMEOUT_MS, signal);
      await errand(source, storage.slot, signal).finally(() => source.close());
    }).catch((error: unknown) => log.warn(`could not ${verb} ${addressOfSlot(storage)}: ${messageOf(error)}`));
  }
}

function slottedStorage({ mode, storage }: Spec): SlottedStorage | undefined {
  if (mode.kind !== 'replica' || storage.kind !== 'postgres' || storage.slot === undefined) return undefined;
  return { ...storage, slot: storage.slot };
}

function addressOfSlot(storage: SlottedStorage | undefined): string {
  return storage ? `replication slot "${storage.slot}" at ${describePeer(storage.source)}` : '';
}
