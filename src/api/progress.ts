import * as v from 'valibot';

export const progress = v.object({
  bytes: v.number(),
  /** Null if the source does not say. */
  total_bytes: v.nullable(v.number()),
  bytes_per_second: v.number(),
});

export type Progress = v.InferOutput<typeof progress>;
