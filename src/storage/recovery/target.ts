import type { RestoredTo } from '../../api/replication.ts';
import type { ControlFile } from '../../postgres/control-file.ts';
import type { Session } from '../../postgres/session.ts';
import type { Setting } from '../../spec/conf-text.ts';
import { LSN_PATTERN, parseLsn } from '../../spec/lsn.ts';
import { shown } from '../../spec/problems.ts';
import { targetIn } from '../../spec/recovery-target.ts';
import type { RecoveryLog } from './recovery-log.ts';

const OLDER_BACKUP = 'give a later target, or an older backup';
/** pg_control has the time of its checkpoint only to the second. */
const CHECKPOINT_TIME_STEP_MS = 1000;
/** A role or a database may have a time zone of its own, but recovery used that of the files. */
const USE_TIME_ZONE_OF_FILES = `
  SELECT set_config('timezone', setting, false) FROM pg_file_settings WHERE lower(name) = 'timezone' AND applied`;

/** The point at which a restore is to stop, if any, and the reasons why it could not. */
export class RecoveryTarget {
  readonly #kind: string | undefined;
  readonly #value: string;
  readonly #backup: ControlFile;

  constructor(settings: readonly Setting[], backup: ControlFile) {
    const target = targetIn(settings);
    this.#kind = /^recovery_target_(\w+)$/.exec(target?.name ?? '')?.[1];
    this.#value = target?.value ?? '';
    this.#backup = backup;
  }

  /** A copy of a stopped cluster is consistent at once, so Postgres would stop at its first record without a word. */
  checkBeforeReplay(): void {
    const { checkpoint, wasShutDown } = this.#backup;
    if (this.#kind !== 'lsn' || !wasShutDown || !LSN_PATTERN.test(this.#value)) return;
    if (parseLsn(this.#value) < checkpoint) throw new Error(`cannot recover the backup: ${this.#tooEarly()}`);
  }

  /**
   * Postgres stops at the first commit after a time, and does not notice if the backup itself has later ones. It has none
   * if a commit was replayed, or if the backup began before that time.
   */
  async checkAfterReplay(session: Session, { last_commit_time }: RestoredTo): Promise<void> {
    if (this.#kind !== 'time' || last_commit_time !== null) return;
    await session.query(USE_TIME_ZONE_OF_FILES);
    const { time } = await session.one<{ time: Date }>('SELECT $1::timestamptz AS time', [this.#value]);
    const { checkpointTime } = this.#backup;
    if (time.getTime() >= checkpointTime.getTime() + CHECKPOINT_TIME_STEP_MS) return;
    throw new Error(this.#tooEarly(`, which was being taken at ${checkpointTime.toISOString()}`));
  }

  /** Undefined if the failure had nothing to do with the target. */
  explainFailure({ stoppedTooEarly, ranOutOfWal, lastLsn, lastCommitTime }: RecoveryLog): string | undefined {
    if (this.#kind === undefined) return undefined;
    if (stoppedTooEarly) return this.#tooEarly();
    if (!ranOutOfWal || lastLsn === undefined) return undefined;
    if (this.#kind === 'xid' && this.#isOlderThanBackup()) {
      return `${this.#name} is before the end of the backup, or never ended; ${OLDER_BACKUP}`;
    }
    const where = this.#kind === 'name' ? 'is before the end of the backup, or beyond' : 'is beyond';
    const commit = lastCommitTime ? `a last commit at ${lastCommitTime}` : 'no commit';
    return `${this.#name} ${where} the WAL that can be had, which ends at ${lastLsn} with ${commit}`;
  }

  get #name(): string {
    return `the target ${this.#kind ?? ''} ${shown(this.#value)}`;
  }

  #tooEarly(detail = ''): string {
    return `${this.#name} is before the end of the backup${detail}; ${OLDER_BACKUP}`;
  }

  /** Postgres compares transaction ids without their epoch, round a circle. */
  #isOlderThanBackup(): boolean {
    return /^\d+$/.test(this.#value) && BigInt.asIntN(32, BigInt(this.#value) - this.#backup.nextXid) < 0n;
  }
}
