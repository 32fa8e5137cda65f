import * as v from 'valibot';
import { parseConnstring } from '../connstring.ts';
import { keyword, optional, readWith, text } from './building-blocks.ts';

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
