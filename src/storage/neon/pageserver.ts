import type { Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import type { Mode } from '../../spec/spec.ts';

/** One shard of the timeline, on one pageserver. */
export interface PageserverTarget {
  storage: NeonStorageSpec;
  shardId: string;
  /** In the storage's protocol. It may hold a password, so it is never shown. */
  address: string;
}

export interface BackupRequest {
  /** Undefined for the latest. */
  lsn: Lsn | undefined;
  mode: Mode['kind'];
  onConnected: () => void;
}

/** The two things that the agent asks of a pageserver. An abort closes the connection. */
export interface PageserverProtocol {
  /** A gzipped tar. It ends without an error only if the pageserver said that the backup is whole. */
  baseBackup(target: PageserverTarget, request: BackupRequest, signal: AbortSignal): AsyncIterable<Uint8Array>;
  /** When the lease ends, in milliseconds since the epoch. */
  lease(target: PageserverTarget, lsn: Lsn, signal: AbortSignal): Promise<number | 'refused'>;
}
