import { Ajv2020 } from 'ajv/dist/2020.js';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { specJsonSchema } from '../../src/spec/json-schema.ts';
import { parseJsonText } from '../../src/spec/json-text.ts';
import { validateConfigText } from '../../src/spec/validate.ts';
import { local, RICH_SPEC, SEEDED, specOf } from './documents.ts';

const anyText = fc.string({ unit: 'binary', maxLength: 15 });
const anyJson = fc.json({ stringUnit: fc.constantFrom(...'ab"\\/*,]}\né🐘'), maxDepth: 4 });
const gap = fc.constantFrom('', ' ', '\r\n', '\t', '/* " ] */', '// ", {\n', '/**/');

function pathsIn(value: unknown, path: string[] = []): string[][] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap(([key, inner]) => [[...path, key], ...pathsIn(inner, [...path, key])]);
}

function replaced(value: unknown, [key, ...rest]: string[], replacement: unknown): unknown {
  if (key === undefined) return replacement;
  const copy = structuredClone(value) as Record<string, unknown>;
  copy[key] = replaced(copy[key], rest, replacement);
  return copy;
}

test('comments, trailing commas and the encoding never change what JSON means', () => {
  const encoding = fc.constantFrom<BufferEncoding>('utf8', 'utf16le');
  const property = fc.property(anyJson, fc.infiniteStream(gap), encoding, (json, gaps, saveAs) => {
    const tokens = json.match(/"(?:[^"\\]|\\.)*"|[[\]{}:,]|[^[\]{}:,"]+/g) ?? [];
    const decorated = tokens.map((token, index) => {
      const comma = ']}'.includes(token) && !'[{'.includes(tokens[index - 1] ?? '') ? ',' : '';
      return `${comma}${gaps.next().value}${token}`;
    });
    expect(parseJsonText(Buffer.from(`\uFEFF${decorated.join('')}`, saveAs))).toEqual(JSON.parse(json));
  });
  fc.assert(property, SEEDED);
});

test('a damaged file is read or refused in words, and never crashes the parser', () => {
  const clean = Buffer.from(JSON.stringify(RICH_SPEC));
  const damage = fc.tuple(fc.nat(clean.length), fc.nat(8), fc.uint8Array({ maxLength: 3 }));
  const property = fc.property(damage, ([at, lost, noise]) => {
    const { config, errors } = validateConfigText(
      Buffer.concat([clean.subarray(0, at), noise, clean.subarray(at + lost)]),
    );
    expect(errors.length === 0).toBe(config !== undefined);
    expect(errors.map(({ message }) => message)).not.toContain('not valid JSON');
  });
  fc.assert(property, { ...SEEDED, numRuns: 1000 });
});

test('any value in any field is refused by its path, or is accepted by the JSON Schema too', () => {
  const matchesSchema = new Ajv2020({ strictRequired: false }).compile(specJsonSchema());
  const property = fc.property(fc.constantFrom(...pathsIn(RICH_SPEC)), fc.jsonValue({ maxDepth: 1 }), (path, value) => {
    const text = JSON.stringify(replaced(RICH_SPEC, path, value));
    const { errors, config } = validateConfigText(text);
    // A bad role is ignored with a warning where compute_ctl would not look at it.
    if (errors.length === 0 && !config.spec?.ignoredEntries) expect(matchesSchema(JSON.parse(text))).toBe(true);
    for (const error of errors) {
      expect(error.path).not.toBe('');
      expect(error.message).not.toMatch(/Invalid |Cannot read|undefined|\n/);
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 1000 });
});

test('names and values come through unchanged', () => {
  const storable = anyText.filter((text) => !text.includes('\0'));
  const property = fc.property(storable, storable, (suffix, value) => {
    const name = `r${suffix}`;
    expect(
      specOf(local({ roles: [{ name }], databases: [{ name, owner: name }], settings: { 'a.b': value } })),
    ).toMatchObject({
      roles: [{ name }],
      databases: [{ name, owner: name }],
      settings: [{ name: 'a.b', value }],
    });
  });
  fc.assert(property, SEEDED);
});
