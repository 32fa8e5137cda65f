import * as v from 'valibot';

export const replication = v.object({
  state: v.picklist(['connecting', 'streaming', 'restoring', 'paused', 'wal_missing', 'diverged']),
  replay_lsn: v.nullable(v.string()),
  /** How far replay is behind the source, as far as the source has said. */
  lag_bytes: v.nullable(v.number()),
  error: v.nullable(v.string()),
});

/** The point at which the recovery of a backup ended. */
export const restoredTo = v.object({
  lsn: v.string(),
  timeline: v.number(),
  /** Null if no commit was replayed. */
  last_commit_time: v.nullable(v.pipe(v.string(), v.isoTimestamp())),
});

export type Replication = v.InferOutput<typeof replication>;
export type RestoredTo = v.InferOutput<typeof restoredTo>;
