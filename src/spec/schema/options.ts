import * as v from 'valibot';
import { CREATION_OPTIONS, type DatabaseOptions, ROLE_FLAGS, type RoleOptions } from '../catalog-spec.ts';
import { didYouMean, shown } from '../problems.ts';
import { fields, optional, readWith, scalar, text } from './building-blocks.ts';

const option = fields({
  name: text,
  value: optional(scalar, 'Null for a bare keyword.'),
  vartype: optional(v.string(), '"string" for a value that is quoted.'),
});

type Option = v.InferOutput<typeof option>;

const FREE_TEXT_OPTIONS = ['TEMPLATE', 'TABLESPACE', 'ICU_LOCALE', 'ICU_RULES'];
const PLAIN_WORD = /^[\p{L}\p{N}_.@-]{1,200}$/u;
const TIMESTAMP = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?))? ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?$/i;

function spelling(word: string): string {
  return word
    .trim()
    .toUpperCase()
    .replace(/[\s_]+/g, '_');
}

/** A reader of these option names, in any case and with "_" or a space between words. */
function keywordReader(known: string[]): (name: string) => string {
  const bySpelling = new Map(known.map((keyword) => [spelling(keyword), keyword]));
  return (name) => {
    const keyword = name.length > 100 ? undefined : bySpelling.get(spelling(name));
    if (keyword !== undefined) return keyword;
    const hint = didYouMean(name, known) || `; use one of ${known.join(', ')}`;
    throw new Error(`${shown(name)} is not a known option${hint}`);
  };
}

function valueOf({ name, value }: Option): string {
  if (value === null || value === undefined) throw new Error(`${name} needs a value`);
  return value;
}

function booleanOf({ name, value }: Option): boolean {
  if (value === null || value === undefined || /^(true|on|yes|1)$/i.test(value)) return true;
  if (/^(false|off|no|0)$/i.test(value)) return false;
  throw new Error(`${name} must be true or false, not ${shown(value)}`);
}

function connectionLimitOf(limit: Option): number {
  if (/^(-1|\d{1,9})$/.test(valueOf(limit))) return Number(limit.value);
  throw new Error(`${limit.name} must be a whole number, or -1 for no limit, not ${shown(valueOf(limit))}`);
}

/** A time without a zone is UTC, so that a spec means the same on every server. */
function timeOf(until: Option): number {
  const value = valueOf(until);
  if (/^-?infinity$/i.test(value)) return value.startsWith('-') ? -Infinity : Infinity;
  const [, date = '', time = '00:00', zoneHours = '+00', zoneMinutes = '00'] = TIMESTAMP.exec(value) ?? [];
  const milliseconds = Date.parse(`${date}T${time}${zoneHours}:${zoneMinutes}`);
  if (!Number.isNaN(milliseconds) && new Date(date).toISOString().startsWith(date)) return milliseconds;
  throw new Error(`${until.name} must be a time such as "2030-01-31T00:00:00Z", or "infinity", not ${shown(value)}`);
}

const roleKeyword = keywordReader([
  ...ROLE_FLAGS,
  ...ROLE_FLAGS.map((flag) => `NO${flag}`),
  'CONNECTION LIMIT',
  'VALID UNTIL',
]);

function readRoleOption(input: Option): RoleOptions {
  const keyword = roleKeyword(input.name);
  if (keyword === 'CONNECTION LIMIT') return { flags: {}, connectionLimit: connectionLimitOf(input) };
  if (keyword === 'VALID UNTIL') return { flags: {}, validUntil: timeOf(input) };
  return { flags: { [keyword.replace(/^NO/, '')]: booleanOf(input) !== keyword.startsWith('NO') } };
}

const databaseKeyword = keywordReader([...CREATION_OPTIONS, 'CONNECTION LIMIT', 'ALLOW_CONNECTIONS', 'IS_TEMPLATE']);

function readDatabaseOption(input: Option): DatabaseOptions {
  const keyword = databaseKeyword(input.name);
  if (keyword === 'CONNECTION LIMIT') return { creation: {}, connectionLimit: connectionLimitOf(input) };
  if (keyword === 'ALLOW_CONNECTIONS') return { creation: {}, allowConnections: booleanOf(input) };
  if (keyword === 'IS_TEMPLATE') return { creation: {}, isTemplate: booleanOf(input) };
  const value = valueOf(input);
  const mayBeAnyText = FREE_TEXT_OPTIONS.includes(keyword) && (input.vartype ?? 'string') === 'string';
  if (!mayBeAnyText && !PLAIN_WORD.test(value))
    throw new Error(`${keyword} must be a single word, not ${shown(value)}`);
  return { creation: { [keyword]: value } };
}

/** As in SQL, an option may not contradict an earlier one. */
function addTo<Options extends object>(all: Options, part: Options): void {
  for (const name in part) {
    if (name in all && all[name] !== part[name]) {
      throw new Error(`gives ${spelling(name.replace(/(?<=[a-z])(?=[A-Z])/g, ' '))} twice, with different values`);
    }
    all[name] = part[name];
  }
}

export const roleOptions = v.pipe(
  v.array(v.pipe(option, readWith(readRoleOption))),
  readWith((parts: RoleOptions[]) => {
    const all: RoleOptions = { flags: {} };
    for (const { flags, ...others } of parts) {
      addTo(all.flags, flags);
      addTo(all, others);
    }
    return all;
  }),
);

export const databaseOptions = v.pipe(
  v.array(v.pipe(option, readWith(readDatabaseOption))),
  readWith((parts: DatabaseOptions[]) => {
    const all: DatabaseOptions = { creation: {} };
    for (const { creation, ...others } of parts) {
      addTo(all.creation, creation);
      addTo(all, others);
    }
    return all;
  }),
);
