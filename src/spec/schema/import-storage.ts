import * as v from 'valibot';
import type { Connstring } from '../connstring.ts';
import { LIMITS } from '../limits.ts';
import { parseSourceConnstring } from '../source-connstring.ts';
import { optional, readWith, sqlName, text, wholeNumber } from './building-blocks.ts';
import { initdbOptions, resolveInitdbOptions } from './initdb-options.ts';
import { passwordReference } from './references.ts';

const MOST_JOBS = 64;

export interface ImportStorageSpec {
  kind: 'import';
  /** Its `dbname` is not used. */
  source: Connstring;
  databases: string[];
  /** Undefined means one for each processor. */
  jobs: number | undefined;
  initdb: ReturnType<typeof resolveInitdbOptions>;
}

const connstring = v.pipe(
  text,
  v.description('The Postgres to import from. Its user needs only the right to read the databases.'),
  readWith((given: string) => {
    const source = parseSourceConnstring(given);
    if (!source.has('user')) throw new Error('must name a user who may read the databases');
    if (source.has('replication')) throw new Error('must not ask for replication: an import only runs queries');
    return source;
  }),
);

const databases = v.pipe(
  v.array(
    v.pipe(sqlName, v.notValues(['template0', 'template1'], "is one of Postgres's templates, and cannot be imported")),
    'must be a list of database names',
  ),
  v.minLength(1, 'must name at least one database'),
  v.maxLength(LIMITS.databases, `is over the limit of ${LIMITS.databases} entries`),
  v.check((names) => new Set(names).size === names.length, 'names a database more than once'),
  v.description('The databases to import. Each keeps its name.'),
);

/** The fields of `import` storage, besides `kind`. */
export const importEntries = {
  connstring,
  ...passwordReference,
  databases,
  jobs: optional(wholeNumber(1, MOST_JOBS), 'How many tables are copied at a time. Default: the processors, up to 8.'),
  initdb: initdbOptions,
};

type CheckedImport = v.InferOutput<v.ObjectSchema<typeof importEntries, undefined>>;

/** `source` is the connstring with any password that the spec keeps elsewhere. */
export function resolveImport({ databases, jobs, initdb }: CheckedImport, source: Connstring): ImportStorageSpec {
  return { kind: 'import', source, databases, jobs: jobs ?? undefined, initdb: resolveInitdbOptions(initdb) };
}
