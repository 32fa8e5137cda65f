import * as v from 'valibot';

const failed = v.object({ status: v.literal('failed'), error: v.string() });

export const prewarmState = v.variant('status', [
  v.object({ status: v.picklist(['not_prewarmed', 'prewarming', 'skipped', 'cancelled']) }),
  v.object({
    status: v.literal('completed'),
    total: v.number(),
    prewarmed: v.number(),
    skipped: v.number(),
    state_download_time_ms: v.number(),
    uncompress_time_ms: v.number(),
    prewarm_time_ms: v.number(),
  }),
  failed,
]);

export const offloadState = v.variant('status', [
  v.object({ status: v.picklist(['not_offloaded', 'offloading', 'skipped']) }),
  v.object({
    status: v.literal('completed'),
    state_query_time_ms: v.number(),
    compress_time_ms: v.number(),
    state_upload_time_ms: v.number(),
  }),
  failed,
]);

export const prewarmQuery = v.object({
  from_endpoint: v.optional(v.pipe(v.string(), v.regex(/^\w[\w.-]{0,254}$/, 'must be the id of an endpoint'))),
});

export const extensionQuery = v.object({
  is_library: v.optional(v.picklist(['true', 'false'], 'must be "true" or "false"')),
});

export type PrewarmState = v.InferOutput<typeof prewarmState>;
export type OffloadState = v.InferOutput<typeof offloadState>;
