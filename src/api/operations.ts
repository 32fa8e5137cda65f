import * as v from 'valibot';
import { status } from './status.ts';

const step = v.object({
  action: v.string(),
  target: v.string(),
  description: v.string(),
  /** Null for a step that is not SQL. */
  database: v.nullable(v.string()),
  sql: v.array(v.string()),
});

const settingChange = v.object({
  name: v.string(),
  /** Null where the configuration file does not have the setting. */
  from: v.nullable(v.string()),
  to: v.nullable(v.string()),
  needs_restart: v.boolean(),
});

/** A dry run. `steps` is empty if nothing would change. */
export const plan = v.object({ steps: v.array(step), settings: v.array(settingChange), warnings: v.array(v.string()) });

export const configured = status;

export const terminateMode = v.picklist(['fast', 'immediate'], 'must be "fast" or "immediate"');
export const terminated = v.object({ lsn: v.nullable(v.string()) });

export const promoted = v.object({
  status: v.literal('completed'),
  lsn_wait_time_ms: v.number(),
  pg_promote_time_ms: v.number(),
  reconfigure_time_ms: v.number(),
});
export const notPromoted = v.object({ status: v.literal('failed'), error: v.string() });

export type PlanStep = v.InferOutput<typeof step>;
export type SettingChange = v.InferOutput<typeof settingChange>;
export type Plan = v.InferOutput<typeof plan>;
export type Configured = v.InferOutput<typeof configured>;
export type TerminateMode = v.InferOutput<typeof terminateMode>;
export type Terminated = v.InferOutput<typeof terminated>;
export type Promoted = v.InferOutput<typeof promoted>;
