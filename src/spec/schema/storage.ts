import { isAbsolute, resolve } from 'node:path';
import * as v from 'valibot';
import { parseSourceConnstring } from '../source-connstring.ts';
import { dictionary, keyword, optional, readWith, text } from './building-blocks.ts';
import { importEntries } from './import-storage.ts';
import { initdbOptions } from './initdb-options.ts';
import { recoverTo } from './recover-to.ts';
import { passwordReference } from './references.ts';

const sourceConnstring = v.pipe(
  text,
  v.description('The Postgres to copy or follow. Its user needs the REPLICATION right.'),
  readWith((connstring: string) => {
    const source = parseSourceConnstring(connstring);
    if (!source.has('user')) throw new Error('must name a user with the REPLICATION right');
    return source;
  }),
);

const archiveUrl = v.pipe(
  text,
  v.description('What pg_basebackup -Ft wrote: a path, or a file, http, https or s3 URL.'),
  v.nonEmpty('must not be empty'),
  v.check(
    (url) => !/^\w+:\/\//.test(url) || (/^(https?|file|s3):/.test(url) && URL.canParse(url)),
    'must be a path, or a file, http, https or s3 URL',
  ),
  v.check(
    (url) => !url.startsWith('s3://') || /^s3:\/\/[\w.-]+(\/|$)/.test(url),
    'must be s3://bucket/key; credentials and the endpoint come from the AWS_ variables',
  ),
);

const command = v.pipe(
  v.array(text, 'must be a list: the program, then its arguments'),
  v.check(([program]) => Boolean(program), 'must begin with a program'),
);

const directory = v.pipe(text, v.check(isAbsolute, 'must be an absolute path'));

function normalisedMapping(given: Map<string, string>): Map<string, string> {
  const mapping = new Map([...given].map(([from, to]) => [resolve(from), resolve(to)]));
  if (mapping.size < given.size) throw new Error('maps one directory twice');
  const targets = [...mapping.values()];
  const shared = targets.find((inner, at) =>
    targets.some((outer, other) => other !== at && `${inner}/`.startsWith(`${outer}/`)),
  );
  if (shared) throw new Error(`gives ${shared} to more than one tablespace; each needs a directory of its own`);
  return mapping;
}

const physicalCopy = {
  recover_to: recoverTo,
  tablespace_mapping: optional(
    v.pipe(dictionary(directory, directory), readWith(normalisedMapping)),
    'For each tablespace, from its directory at the source to an empty or new one here. The two may be the same path.',
  ),
};

const restoreCommand = optional(text, "Postgres's restore_command, for WAL beyond the backup's own.");

const slotName = v.pipe(v.string(), v.regex(/^[a-z0-9_]{1,63}$/, 'must be 1 to 63 lower-case letters, digits or "_"'));

/** Read in any case, though the type asks a program for the usual one. */
function kind<Name extends string>(name: Name): v.GenericSchema<Name> {
  return keyword({ [name]: name }) as v.GenericSchema<Name>;
}

export const storage = v.variant(
  'kind',
  [
    v.object({ kind: kind('local'), initdb: initdbOptions }),
    v.object({
      kind: kind('postgres'),
      connstring: sourceConnstring,
      ...passwordReference,
      slot: optional(slotName, 'The replication slot that a Replica streams through. Created if missing.'),
      ...physicalCopy,
    }),
    v.object({
      kind: kind('archive'),
      url: archiveUrl,
      restore_command: restoreCommand,
      ...physicalCopy,
    }),
    v.object({
      kind: kind('command'),
      command: v.pipe(
        command,
        v.description(
          'A program and its arguments. It restores a backup into $PGDATA, which {pgdata} also stands for.',
        ),
      ),
      restore_command: restoreCommand,
      ...physicalCopy,
    }),
    v.object({ kind: kind('import'), ...importEntries }),
  ],
  'must be {"kind": "local"}, or of kind "postgres", "archive", "command" or "import"',
);
