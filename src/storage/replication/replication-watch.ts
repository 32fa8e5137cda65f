import { isDeepStrictEqual } from 'node:util';
import type { Replication } from '../../api/replication.ts';
import type { DataDir } from '../../postgres/data-dir.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import { formatLsn } from '../../spec/lsn.ts';
import type { Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { sleep } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { ServerControl } from '../run-mode.ts';
import { diagnoseArchive, diagnoseSource, type Obstacle } from './diagnosis.ts';
import { lookAtReplay, needsHigherLimits, type Replay } from './replay-state.ts';

const LOOK_EVERY_MS = 1000;
const ASK_SOURCE_EVERY_MS = 2000;
/** Several of Postgres's own tries, which by default are 5 s apart. */
const RECEIVER_OVERDUE_MS = 20_000;

/** Finds out why a standby gets no WAL, and gives its source back the slot that it has lost. */
export class ReplicationWatch {
  readonly #dataDir: DataDir;
  readonly #server: ServerControl;
  #spec: Spec;
  #previous: Replay | undefined;
  #obstacle: Obstacle | undefined;
  #askedAt = -Infinity;
  /** Since when the source has been willing, and the receiver has not streamed. */
  #willingSince: number | undefined;

  constructor(dataDir: DataDir, server: ServerControl, spec: Spec) {
    this.#dataDir = dataDir;
    this.#server = server;
    this.#spec = spec;
  }

  get obstacle(): Obstacle | undefined {
    return this.#obstacle;
  }

  follow(spec: Spec): void {
    if (!isDeepStrictEqual(spec.storage, this.#spec.storage)) this.#obstacle = this.#willingSince = undefined;
    this.#spec = spec;
  }

  /** Goes on, across restarts of Postgres, until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    for (;;) {
      await sleep(LOOK_EVERY_MS, signal);
      await this.#look(signal).catch((error: unknown) => log.debug(`cannot look at the standby: ${messageOf(error)}`));
    }
  }

  describe({ replayLsn, sourceLsn, isPaused, receiverStatus }: RecoveryState): Replication {
    const obstacle = this.#obstacle;
    const isStreaming = receiverStatus === 'streaming' && (obstacle?.state ?? 'connecting') === 'connecting';
    const lag = isStreaming && sourceLsn !== undefined && replayLsn !== undefined ? sourceLsn - replayLsn : undefined;
    const report = (state: Replication['state'], error?: string): Replication => ({
      state,
      replay_lsn: replayLsn === undefined ? null : formatLsn(replayLsn),
      lag_bytes: lag === undefined ? null : Math.max(0, Number(lag)),
      error: error ?? null,
    });
    if (this.#previous && needsHigherLimits(this.#dataDir, { limits: this.#previous.limits, isPaused })) {
      return report('paused', 'the source has raised a setting that a standby must match; POST /restart to follow it');
    }
    if (isPaused) return report('paused');
    if (isStreaming) return report('streaming');
    if (obstacle) return report(obstacle.state, obstacle.error);
    return report(this.#spec.storage.kind === 'postgres' ? 'connecting' : 'restoring');
  }

  async #look(signal: AbortSignal): Promise<void> {
    const previous = this.#previous;
    const replay = (this.#previous = await lookAtReplay(this.#server.admin, signal));

    // A stream that cannot work begins like any other, and fails a moment later.
    const isSteady = replay.isStreaming && replay.receiverPid === previous?.receiverPid;
    const hasMoved = previous !== undefined && replay.replayed > previous.replayed;
    if (isSteady || hasMoved || replay.isPaused) this.#obstacle = this.#willingSince = undefined;
    if (isSteady || replay.isPaused || performance.now() - this.#askedAt < ASK_SOURCE_EVERY_MS) return;
    if (replay.isStreaming && !previous) return;

    const spec = this.#spec;
    const obstacle = await this.#diagnose(replay, signal);
    this.#askedAt = performance.now();
    // With restore_command too, a standby gets on without the WAL that its source has lost.
    if (spec !== this.#spec || (hasMoved && obstacle?.state === 'wal_missing')) return;
    if (obstacle && obstacle.error !== this.#obstacle?.error)
      log.warn(`the standby is not following: ${obstacle.error}`);
    this.#obstacle = obstacle;
  }

  async #diagnose(position: Replay, signal: AbortSignal): Promise<Obstacle | undefined> {
    const { storage, mode } = this.#spec;
    if (storage.kind !== 'postgres') return diagnoseArchive(this.#dataDir, position).obstacle;
    // A receiver that is at work may hold the slot.
    const slot = mode.kind === 'replica' && !position.isStreaming ? storage.slot : undefined;
    const { obstacle } = await diagnoseSource(this.#dataDir, storage.source, { position, slot }, signal);
    this.#willingSince = obstacle ? undefined : (this.#willingSince ?? performance.now());
    if (performance.now() - (this.#willingSince ?? Infinity) < RECEIVER_OVERDUE_MS) return obstacle;
    return {
      state: 'connecting',
      error: 'the source will stream to the agent, but Postgres does not stream; its log says why',
    };
  }
}
