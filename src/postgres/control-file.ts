import type { Lsn } from '../spec/lsn.ts';
import { PermanentError } from '../system/errors.ts';
import type { DataDir } from './data-dir.ts';

export const CONTROL_FILE = 'global/pg_control';

/** Offsets in `ControlFileData`, which are the same from Postgres 14 to 18 on little-endian 64-bit machines. */
const AT = {
  systemIdentifier: 0,
  state: 16,
  checkpoint: 32,
  checkpointTimeline: 48,
  nextXid: 64,
  checkpointTime: 104,
  minRecoveryTimeline: 144,

  tracksCommitTimes: 200,
  floatCheck: 208,
  pageBytes: 216,
  walPageBytes: 224,
  walSegmentBytes: 228,
};
const LIMITS_AT = {
  max_connections: 180,
  max_worker_processes: 184,
  max_wal_senders: 188,
  max_prepared_transactions: 192,
  max_locks_per_transaction: 196,
};
/** Postgres stores this number to detect a foreign float format. Finding it in its place confirms the offsets. */
const FLOAT_CHECK = 1_234_567;
const STATE_SHUT_DOWN = 1;

export const LIMIT_NAMES = Object.keys(LIMITS_AT);

/** The settings that a standby may not have lower than the server that wrote its WAL. */
export type Limits = Record<keyof typeof LIMITS_AT, number>;

export interface ControlFile {
  /** The same in every physical copy of a cluster, and in no other. */
  systemIdentifier: string;
  wasShutDown: boolean;
  /** Where the latest checkpoint's record begins. */
  checkpoint: Lsn;
  checkpointTimeline: number;
  /** When that checkpoint began, rounded down to a second. */
  checkpointTime: Date;
  /** The first transaction id that was still unused then, with its epoch. */
  nextXid: bigint;
  /** The timeline that recovery had reached when it last wrote a page. Zero outside recovery. */
  minRecoveryTimeline: number;

  limits: Limits;
  tracksCommitTimes: boolean;
  pageBytes: number;
  walPageBytes: number;
  walSegmentBytes: number;
}

/** The embedded Postgres has no pg_controldata to ask. */
export function readControlFile(dataDir: DataDir): ControlFile {
  const bytes = dataDir.readBytes(CONTROL_FILE) ?? Buffer.alloc(0);
  if (bytes.length < AT.walSegmentBytes + 4 || bytes.readDoubleLE(AT.floatCheck) !== FLOAT_CHECK) {
    throw new PermanentError(`${CONTROL_FILE} is missing or damaged, or is not that of a 64-bit Postgres 14 to 18`);
  }
  const limits = Object.entries(LIMITS_AT).map(([name, at]) => [name, bytes.readInt32LE(at)]);
  return {
    systemIdentifier: String(bytes.readBigUInt64LE(AT.systemIdentifier)),
    wasShutDown: bytes.readInt32LE(AT.state) === STATE_SHUT_DOWN,
    checkpoint: bytes.readBigUInt64LE(AT.checkpoint),
    checkpointTimeline: bytes.readUInt32LE(AT.checkpointTimeline),
    checkpointTime: new Date(Number(bytes.readBigInt64LE(AT.checkpointTime)) * 1000),
    nextXid: bytes.readBigUInt64LE(AT.nextXid),
    minRecoveryTimeline: bytes.readUInt32LE(AT.minRecoveryTimeline),

    limits: Object.fromEntries(limits) as Limits,
    tracksCommitTimes: bytes[AT.tracksCommitTimes] === 1,
    pageBytes: bytes.readUInt32LE(AT.pageBytes),
    walPageBytes: bytes.readUInt32LE(AT.walPageBytes),
    walSegmentBytes: bytes.readUInt32LE(AT.walSegmentBytes),
  };
}
