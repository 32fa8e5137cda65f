import * as v from 'valibot';
import { START_FIGURES } from '../telemetry/start-metrics.ts';
import { progress } from './progress.ts';
import { replication, restoredTo } from './replication.ts';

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
  'suspending',
  'suspended',
] as const;

export const time = v.pipe(v.string(), v.isoTimestamp());

export const errorBody = v.object({ error: v.string() });

export const lease = v.object({
  state: v.picklist(['acquiring', 'held', 'refused', 'expired']),
  valid_until: v.nullable(time),
});

const unappliedSetting = v.object({
  name: v.string(),
  /** Null where the setting is left at Postgres's default. */
  wanted: v.nullable(v.string()),
  applied: v.nullable(v.string()),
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
  /** Settings of the spec that Postgres would not start with, and what it runs with in their place. */
  unapplied_settings: v.array(unappliedSetting),
  /** What the latest start or reconfiguration could not do, though the compute runs. */
  warnings: v.array(v.string()),
  restored_to: v.nullable(restoredTo),
  lease: v.nullable(lease),
  replication: v.nullable(replication),
  progress: v.nullable(progress),
});

export const startMetrics = v.object(v.entriesFromList(START_FIGURES, v.pipe(v.number(), v.integer())));

export type State = (typeof STATES)[number];
export type Lease = v.InferOutput<typeof lease>;
export type UnappliedSetting = v.InferOutput<typeof unappliedSetting>;
export type Status = v.InferOutput<typeof status>;
export type StartMetricsBody = v.InferOutput<typeof startMetrics>;
