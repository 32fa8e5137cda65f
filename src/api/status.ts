import * as v from 'valibot';
import { START_FIGURES } from '../telemetry/start-metrics.ts';

export const STATES = [
  'empty',
  'configuration_pending',
  'init',
  'running',
  'configuration',
  'failed',
  'termination_pending_fast',
  'termination_pending_immediate',
  'terminated',
  'refresh_configuration_pending',
  'refresh_configuration',
] as const;

export const time = v.pipe(v.string(), v.isoTimestamp());

export const errorBody = v.object({ error: v.string() });

export const lease = v.object({
  state: v.picklist(['acquiring', 'held', 'refused', 'expired']),
  valid_until: v.nullable(time),
});

export const replication = v.object({
  state: v.picklist(['connecting', 'streaming', 'restoring', 'paused', 'wal_missing']),
  replay_lsn: v.nullable(v.string()),
  /** How far replay is behind the source, as far as the source has said. */
  lag_bytes: v.nullable(v.number()),
  error: v.nullable(v.string()),
});

export const progress = v.object({
  bytes: v.number(),
  /** Null if the source does not say. */
  total_bytes: v.nullable(v.number()),
  bytes_per_second: v.number(),
});

export const status = v.object({
  start_time: time,
  tenant: v.nullable(v.string()),
  timeline: v.nullable(v.string()),
  status: v.picklist(STATES),
  last_active: v.nullable(time),
  error: v.nullable(v.string()),
  mode: v.nullable(v.union([v.picklist(['Primary', 'Replica']), v.object({ Static: v.string() })])),
  pending_restart: v.array(v.string()),
  lease: v.nullable(lease),
  replication: v.nullable(replication),
  progress: v.nullable(progress),
});

export const startMetrics = v.object(v.entriesFromList(START_FIGURES, v.pipe(v.number(), v.integer())));

export type State = (typeof STATES)[number];
export type Lease = v.InferOutput<typeof lease>;
export type Replication = v.InferOutput<typeof replication>;
export type Progress = v.InferOutput<typeof progress>;
export type Status = v.InferOutput<typeof status>;
export type StartMetricsBody = v.InferOutput<typeof startMetrics>;
