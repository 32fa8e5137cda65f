import * as v from 'valibot';
import { errorBody, status, time } from './status.ts';

export const ACTIVITY_KINDS = ['query', 'session', 'walsender', 'subscription', 'autovacuum'] as const;

const cause = v.object({
  kind: v.picklist(ACTIVITY_KINDS),
  /** The role, or a walsender's application name. */
  who: v.nullable(v.string()),
  database: v.nullable(v.string()),
  /** Where the kind does not say it all: `base backup`, `track_activities is off`, or the type of an extension's worker. */
  detail: v.optional(v.string()),
});

export const activity = v.object({
  last_active: v.nullable(time),
  last_active_cause: v.nullable(cause),
  /** What is active at this moment, up to 20 entries. */
  keeping_awake: v.array(cause),
  /** From the latest activity, or the latest start of Postgres, to the latest check. Null before it has run. */
  idle_seconds: v.nullable(v.number()),
  /** -1 means never. */
  suspend_timeout_seconds: v.nullable(v.number()),
  /** Whether the latest check reached Postgres. */
  sees_postgres: v.boolean(),
  suspendable: v.boolean(),
});

/** The answer to `/suspend`. `lsn` is where the WAL ends, on Neon storage. */
export const suspended = v.object({ ...status.entries, lsn: v.nullable(v.string()) });

/** The refusal of a request to stop if idle. */
export const notIdle = v.object({ ...errorBody.entries, ...activity.entries });

export type Suspended = v.InferOutput<typeof suspended>;
export type ActivityCause = v.InferOutput<typeof cause>;
export type Activity = v.InferOutput<typeof activity>;
