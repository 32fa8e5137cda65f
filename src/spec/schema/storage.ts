import * as v from 'valibot';
import { parseConnstring, parseHostAndPort } from '../connstring.ts';
import { dictionary, fields, keyword, optional, readWith, text, wholeNumber } from './building-blocks.ts';

export const hostAndPort = v.pipe(v.string(), readWith(parseHostAndPort));

export const neonId = v.pipe(v.string(), v.regex(/^[0-9a-fA-F]{32}$/, 'must be 32 hex digits'), v.toLowerCase());

const sourceConnstring = v.pipe(
  text,
  readWith((connstring: string) => {
    const source = parseConnstring(connstring);
    if (!source.has('host') && !source.has('hostaddr')) throw new Error('must name a host');
    if (!source.has('user')) throw new Error('must name a user with the REPLICATION right');
    return source;
  }),
);

const archiveUrl = v.pipe(
  text,
  v.nonEmpty('must not be empty'),
  v.check(
    (url) => !/^\w+:\/\//.test(url) || (/^(https?|file):/.test(url) && URL.canParse(url)),
    'must be a path, or a file, http or https URL',
  ),
);

const slotName = v.pipe(v.string(), v.regex(/^[a-z0-9_]{1,63}$/, 'must be 1 to 63 lower-case letters, digits or "_"'));

/** Read in any case, though the type asks a program for the usual one. */
function kind<Name extends string>(name: Name): v.GenericSchema<Name> {
  return keyword({ [name]: name }) as v.GenericSchema<Name>;
}

export const storage = v.variant(
  'kind',
  [
    v.object({ kind: kind('local') }),
    v.object({
      kind: kind('postgres'),
      connstring: sourceConnstring,
      slot: optional(slotName, 'The replication slot that a Replica streams through. Created if missing.'),
    }),
    v.object({
      kind: kind('archive'),
      url: archiveUrl,
      restore_command: optional(text, "Postgres's restore_command, for WAL beyond the backup's own."),
    }),
  ],
  'must be {"kind": "local"}, or of kind "postgres" or "archive"',
);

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
