import * as v from 'valibot';
import type { SessionDefault } from '../catalog-spec.ts';
import { LIMITS } from '../limits.ts';
import { shown } from '../problems.ts';
import { dictionary, either, fields, isRecord, keyword, optional, scalar, sqlName, text } from './building-blocks.ts';
import { referencedFile } from './references.ts';

const schemaName = v.pipe(
  sqlName,
  v.check(
    (name) => !name.startsWith('pg_') && name !== 'information_schema',
    ({ input }) => `schema ${shown(input)} belongs to Postgres`,
  ),
);

export const schema = fields({
  name: schemaName,
  owner: optional(sqlName, "Default: a new one goes to the database's owner, and an existing one stays as it is."),
});

export const grant = fields({
  role: sqlName,
  access: v.pipe(
    keyword({ read: 'read', write: 'write', all: 'all' }),
    v.description('"read" selects. "write" also inserts, updates and deletes. "all" also truncates and creates.'),
  ),
  schemas: optional(
    v.pipe(v.array(schemaName), v.nonEmpty('must name a schema; leave it out to mean all of them')),
    "Default: every schema that is not Postgres's own.",
  ),
});

const settingName = v.pipe(
  v.string(),
  v.regex(/^[A-Za-z_]\w{0,62}(\.[A-Za-z_]\w{0,62})*$/, ({ input }) => `${shown(input)} is not the name of a setting`),
  v.toLowerCase(),
);

const word = v.pipe(
  scalar,
  v.maxLength(LIMITS.settingCharacters, `is over the limit of ${LIMITS.settingCharacters} characters`),
);
const settingValue = either(Array.isArray, v.array(word), word);

/** The same two spellings as `cluster.settings`. A value may also be a list, as for `search_path`. */
export const sessionDefaults = either(
  isRecord,
  v.pipe(
    dictionary(settingName, v.nullable(settingValue)),
    v.transform((map) =>
      [...map].flatMap(([name, value]): SessionDefault[] => (value === null ? [] : [{ name, value }])),
    ),
  ),
  v.pipe(
    v.array(
      fields({ name: settingName, value: settingValue, vartype: optional(v.string(), 'Accepted, and not used.') }),
      'must be an object such as {"work_mem": "8MB"}, or a list',
    ),
    // As in postgresql.conf, the last of a name wins.
    v.transform((list): SessionDefault[] => [
      ...new Map(list.map(({ name, value }) => [name, { name, value }])).values(),
    ]),
  ),
);

const initScript = either(isRecord, fields({ file: referencedFile }), text);

export const initSql = either(Array.isArray, v.array(initScript), initScript);
