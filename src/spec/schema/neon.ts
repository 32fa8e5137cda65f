import * as v from 'valibot';
import { parseHostAndPort } from '../connstring.ts';
import { dictionary, fields, keyword, optional, readWith, text, wholeNumber } from './building-blocks.ts';

export const hostAndPort = v.pipe(v.string(), readWith(parseHostAndPort));

export const neonId = v.pipe(v.string(), v.regex(/^[0-9a-fA-F]{32}$/, 'must be 32 hex digits'), v.toLowerCase());

/** Read in `neon-safekeepers.ts`, since whether an entry matters depends on the rest of the spec. */
export const safekeeperConnstrings = v.array(text);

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
  stripe_size: optional(wholeNumber(0), 'In pages. Default, also for 0: what Postgres has as neon.stripe_size.'),
  prefer_protocol: optional(keyword({ libpq: 'libpq', grpc: 'grpc' }), 'Default: libpq.'),
  shards: dictionary(shardId, fields({ pageservers: v.array(pageserver) })),
});
