import * as v from 'valibot';
import { parseHostAndPort } from '../connstring.ts';
import { dictionary, fields, keyword, optional, readWith, text, wholeNumber } from './building-blocks.ts';

export const hostAndPort = v.pipe(v.string(), readWith(parseHostAndPort));

export const neonId = v.pipe(v.string(), v.regex(/^[0-9a-fA-F]{32}$/, 'must be 32 hex digits'), v.toLowerCase());

const pageserver = fields({
  id: optional(v.union([v.number(), v.string()]), 'A label.'),
  libpq_url: optional(text, 'A URL or a "host=… port=…" list.'),
  grpc_url: optional(text, 'A grpc:// URL.'),
});

const shardId = v.pipe(
  v.string(),
  v.regex(/^[0-9a-fA-F]{4}$/, 'must be the shard number and the shard count, two hex digits each'),
  v.toLowerCase(),
);

export const pageserverConnectionInfo = fields({
  shard_count: wholeNumber(0, 255),
  stripe_size: optional(wholeNumber(1), 'In pages. Required with more than one shard.'),
  prefer_protocol: optional(keyword({ libpq: 'libpq', grpc: 'grpc' }), 'Default: libpq.'),
  shards: dictionary(shardId, fields({ pageservers: v.array(pageserver) })),
});
