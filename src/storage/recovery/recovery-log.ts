import { type LogRecord, reasonIn } from '../../postgres/log-records.ts';

/** What Postgres says of a recovery in private. Never use it where a client could write into the log. */
export class RecoveryLog {
  hasRestoredFile = false;
  /** The target came before the data was consistent. */
  stoppedTooEarly = false;
  ranOutOfWal = false;
  /** Where the last record that was replayed begins. */
  lastLsn: string | undefined;
  lastCommitTime: string | undefined;

  note(record: LogRecord): void {
    const reason = reasonIn(record);
    this.hasRestoredFile ||= / restored log file /.test(reason);
    this.stoppedTooEarly ||= /requested recovery stop point is before consistent recovery point/.test(reason);
    this.ranOutOfWal ||=
      /recovery ended before configured recovery target|WAL ends before|could not locate required checkpoint/.test(
        reason,
      );
    this.lastLsn ??= /redo done at (\S+)/.exec(reason)?.[1];
    this.lastCommitTime ??= /last completed transaction was at log time (\S+ \S+)/.exec(reason)?.[1];
  }
}
