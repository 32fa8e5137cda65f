import type { Lsn } from '../spec/lsn.ts';

/** What a server in recovery says of itself. */
export interface RecoveryState {
  replayLsn: Lsn | undefined;
  isPaused: boolean;
  /** `pg_stat_wal_receiver.status`, if there is a WAL receiver. */
  receiverStatus: string | undefined;
  /** The end of the source's WAL, as it last told the receiver. */
  sourceLsn: Lsn | undefined;
}
