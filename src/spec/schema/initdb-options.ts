import * as v from 'valibot';
import { fields, keyword, optional, text, wholeNumber } from './building-blocks.ts';

/** What is left out has the agent's default. */
export interface InitdbOptions {
  encoding?: string | undefined;
  locale?: string | undefined;
  localeProvider?: 'libc' | 'icu' | 'builtin' | undefined;
  dataChecksums?: boolean | undefined;
  walSegmentSizeMb?: number | undefined;
}

const name = v.pipe(text, v.nonEmpty('must not be empty'));

const segmentSize = v.pipe(
  wholeNumber(1, 1024),
  v.check((megabytes) => (megabytes & (megabytes - 1)) === 0, 'must be a power of two'),
);

const entries = fields({
  encoding: optional(name, 'The encoding of new databases. Default: UTF8.'),
  locale: optional(name, 'The locale of new databases. Default: C.UTF-8, or C with another encoding.'),
  locale_provider: optional(
    keyword({ libc: 'libc', icu: 'icu', builtin: 'builtin' }),
    'What implements the locale: libc, icu (Postgres 15 and later) or builtin (17 and later). Default: libc.',
  ),
  data_checksums: optional(v.boolean(), 'Whether pages carry checksums. Default: true.'),
  wal_segment_size_mb: optional(segmentSize, 'The size of a WAL segment, a power of two up to 1024. Default: 16.'),
});

/** The field `initdb`, for each kind of storage that begins with a new cluster. */
export const initdbOptions = optional(entries, 'Options for a new cluster. They do nothing to one that exists.');

export function resolveInitdbOptions(given: v.InferOutput<typeof initdbOptions>): InitdbOptions {
  return {
    encoding: given?.encoding ?? undefined,
    locale: given?.locale ?? undefined,
    localeProvider: given?.locale_provider ?? undefined,
    dataChecksums: given?.data_checksums ?? undefined,
    walSegmentSizeMb: given?.wal_segment_size_mb ?? undefined,
  };
}
