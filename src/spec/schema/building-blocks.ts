import * as v from 'valibot';
import { messageOf } from '../../system/errors.ts';
import { LIMITS } from '../limits.ts';
import { LSN_PATTERN, parseLsn } from '../lsn.ts';
import { didYouMean, shown } from '../problems.ts';

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** With the `u` flag a surrogate matches only when it is unpaired. */
const UNSTORABLE = /[\0\p{Surrogate}]/u;

export const text = v.pipe(
  v.string(),
  v.check((value) => !UNSTORABLE.test(value), 'has a NUL character or half of a surrogate pair'),
);

/** Postgres would cut a longer name short without an error, and two names could become one. */
export const sqlName = v.pipe(
  text,
  v.nonEmpty('must not be empty'),
  v.check(
    (value) => value.length * 3 <= LIMITS.nameBytes || Buffer.byteLength(value) <= LIMITS.nameBytes,
    ({ input }) => `${shown(input)} is ${Buffer.byteLength(input)} bytes long, over the limit of 63 bytes for a name`,
  ),
);

export const lsn = v.pipe(
  v.string(),
  v.regex(LSN_PATTERN, 'must be an LSN such as "0/16B3748"'),
  v.transform(parseLsn),
);

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): v.GenericSchema<number> {
  return v.pipe(
    v.number(),
    v.integer('must be a whole number'),
    v.minValue(least, `must be at least ${least}`),
    v.maxValue(most, `must be at most ${most}`),
  );
}

/** An optional field, which may also be null, with its line for the JSON Schema. */
export function optional<Schema extends v.GenericSchema>(
  schema: Schema,
  description: string,
): v.NullishSchema<Schema, undefined> {
  return v.pipe(v.nullish(schema), v.description(description));
}

/** An object with these fields and any others. Valibot alone would take a list for an object. */
export function fields<const Entries extends v.ObjectEntries>(entries: Entries): v.ObjectSchema<Entries, undefined> {
  return refusingLists(v.object(entries));
}

export function refusingLists<Schema extends v.GenericSchema>(schema: Schema): Schema {
  const run: Schema['~run'] = (dataset, config) =>
    schema['~run'](Array.isArray(dataset.value) ? { value: A_LIST } : dataset, config);
  return { ...schema, '~run': run };
}

/** Stands for a list found where an object belongs. */
export const A_LIST = Symbol('a list');

/** An object whose keys are data. It becomes a Map, so that a key such as `constructor` is one like any other. */
export function dictionary<Value extends v.GenericSchema>(
  key: v.GenericSchema<string>,
  value: Value,
): v.GenericSchema<Record<string, v.InferInput<Value>>, Map<string, v.InferOutput<Value>>> {
  const map = v.map(key, value, 'must be an object');
  const repeated = v.never('has a key that is repeated in another case');
  const run: v.GenericSchema['~run'] = ({ value: input }, config) => {
    const entries = isRecord(input) ? new Map(Object.entries(input)) : undefined;
    const read = map['~run']({ value: entries }, config);
    return read.issues || read.value.size === entries?.size ? read : repeated['~run']({ value: input }, config);
  };
  return { ...v.record(v.string(), value), '~run': run } as never;
}

/** One of two spellings, told apart by `isFirst`, so that an error speaks only of the one that was meant. */
export function either<First extends v.GenericSchema, Second extends v.GenericSchema>(
  isFirst: (input: unknown) => boolean,
  first: First,
  second: Second,
): v.GenericSchema<v.InferInput<First | Second>, v.InferOutput<First | Second>> {
  const run: v.GenericSchema['~run'] = (dataset, config) =>
    (isFirst(dataset.value) ? first : second)['~run'](dataset, config);
  return { ...v.union([first, second]), '~run': run };
}

/** A step of a pipe that converts a value, or reports what `read` throws. */
export function readWith<Input, Output>(read: (input: Input) => Output): v.RawTransformAction<Input, Output> {
  return v.rawTransform(({ dataset, addIssue, NEVER }) => {
    try {
      return read(dataset.value);
    } catch (error) {
      addIssue({ message: messageOf(error) });
      return NEVER;
    }
  });
}

/** A word from a list, in any case. Gives the value that the list has for it. */
export function keyword<const Meanings extends Record<string, string>>(
  meanings: Meanings,
): v.GenericSchema<string, Meanings[keyof Meanings]> {
  const words = Object.keys(meanings);
  const lookUp = (input: string): Meanings[keyof Meanings] => {
    const lowered = input.toLowerCase();
    const word = words.find((candidate) => candidate.toLowerCase() === lowered);
    if (word !== undefined) return meanings[word as keyof Meanings];
    throw new Error(`${shown(input)} is not one of ${words.join(', ')}${didYouMean(input, words)}`);
  };
  // For the JSON Schema, whose patterns cannot ignore case.
  const anyCase = words.join('|').replace(/[a-z]/gi, (letter) => `[${letter.toUpperCase()}${letter.toLowerCase()}]`);
  return v.pipe(v.string(), v.metadata({ examples: words, pattern: `^(${anyCase})$` }), readWith(lookUp));
}

/** A list of things with a `name`, each name once. Repeats are reported even beside other problems. */
export function namedList<Item extends v.GenericSchema>(
  item: Item,
  most: number,
): v.GenericSchema<v.InferInput<Item>[], v.InferOutput<Item>[]> {
  const reportRepeats = v.rawCheck<v.InferOutput<Item>[]>(({ dataset: { value: list }, addIssue }) => {
    if (!Array.isArray(list)) return;
    const seen = new Set<string>();
    list.forEach((entry: unknown, index) => {
      if (!isRecord(entry) || typeof entry.name !== 'string') return;
      if (seen.has(entry.name)) {
        const step = { type: 'unknown', origin: 'value', input: list, value: entry } as const;
        const message = `duplicate name: ${shown(entry.name)} is listed more than once`;
        addIssue({
          message,
          path: [
            { ...step, key: index },
            { ...step, key: 'name' },
          ],
        });
      }
      seen.add(entry.name);
    });
  });
  return v.pipe(v.array(item), v.maxLength(most, `is over the limit of ${most} entries`), reportRepeats);
}

/** Text, or a number or boolean standing for its text. */
export const scalar = v.pipe(
  v.union([v.string(), v.number(), v.boolean()], 'must be a string, a number or a boolean'),
  v.check(
    (value) => typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER,
    'is too large to be read exactly as a number; write it as a string',
  ),
  v.transform(String),
  v.check((value) => !UNSTORABLE.test(value), 'has a NUL character or half of a surrogate pair'),
);
