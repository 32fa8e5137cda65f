import type { Replication } from '../../api/replication.ts';
import { type LogRecord, reasonIn } from '../../postgres/log-records.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import { formatLsn } from '../../spec/lsn.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';

const RECEIVER_FAILED = new RegExp(
  '^(?:ERROR|FATAL): ((?:streaming replication receiver .* )?could not connect to the primary server|' +
    'could not (?:start WAL streaming|receive data from WAL stream)|database system identifier differs|' +
    'highest timeline \\d+ of the primary|invalid connection string|terminating walreceiver due to timeout)',
);
const WAL_IS_GONE = /has already been removed|can no longer (access|get changes from) replication slot/;
const LIMIT_TOO_LOW = /^(WARNING: hot standby is not possible|FATAL: recovery aborted) because of insufficient param/;
const TARGET_TOO_EARLY = /^FATAL: requested recovery stop point is before consistent recovery point/;
const STREAM_BEGAN = /^LOG: (re)?started (streaming WAL|WAL streaming)/;
/** A stream that asks for removed WAL begins like any other, and fails a moment later. */
const STREAM_PROVEN_AFTER_MS = 2000;

/** What a standby's log tells that no query can: why it is not replaying. One for each run of Postgres. */
export class ReplicationWatch {
  /** The source has raised a setting that a standby must match. */
  needsHigherLimits = false;
  isTargetTooEarly = false;
  #failure: string | undefined;
  #missingWal: string | undefined;
  #streamBeganAt: number | undefined;

  /** The latest reason that the WAL receiver gave up. */
  get failure(): string | undefined {
    return this.#failure;
  }

  note(record: LogRecord): void {
    const reason = reasonIn(record);
    this.needsHigherLimits ||= LIMIT_TOO_LOW.test(reason);
    this.isTargetTooEarly ||= TARGET_TOO_EARLY.test(reason);
    if (STREAM_BEGAN.test(reason)) [this.#streamBeganAt, this.#failure] = [performance.now(), undefined];
    if (!RECEIVER_FAILED.test(reason)) return;
    this.#forgetMendedGap();
    this.#streamBeganAt = undefined;
    this.#failure = maskSecrets(reason.replace(/^\w+: /, ''));
    if (WAL_IS_GONE.test(reason)) this.#missingWal = this.#failure;
  }

  describe({ replayLsn, sourceLsn, isPaused, receiverStatus }: RecoveryState, streams: boolean): Replication {
    this.#forgetMendedGap();
    const isStreaming = receiverStatus === 'streaming' && this.#missingWal === undefined;
    const lag = isStreaming && sourceLsn !== undefined && replayLsn !== undefined ? sourceLsn - replayLsn : undefined;
    const report = (state: Replication['state'], error?: string): Replication => ({
      state,
      replay_lsn: replayLsn === undefined ? null : formatLsn(replayLsn),
      lag_bytes: lag === undefined ? null : Math.max(0, Number(lag)),
      error: error ?? null,
    });
    if (this.needsHigherLimits) {
      return report('paused', 'the source has raised a setting that a standby must match; POST /restart to follow it');
    }
    if (isPaused) return report('paused');
    if (this.#missingWal !== undefined) {
      const advice = 'to copy it again, stop the agent and empty the data directory';
      return report('wal_missing', `the source no longer has the WAL that is needed (${this.#missingWal}); ${advice}`);
    }
    if (!streams) return report('restoring');
    return isStreaming ? report('streaming') : report('connecting', this.#failure);
  }

  #forgetMendedGap(): void {
    if (performance.now() - (this.#streamBeganAt ?? Infinity) > STREAM_PROVEN_AFTER_MS) this.#missingWal = undefined;
  }
}
