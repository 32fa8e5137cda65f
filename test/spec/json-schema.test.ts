import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect, test } from 'vitest';
import { specJsonSchema } from '../../src/spec/json-schema.ts';
import { local, neon, problemsOf, RICH_SPEC } from './documents.ts';

const matchesSchema = new Ajv2020({ strictRequired: false }).compile(specJsonSchema());

test('spec.schema.json is current; "npm run schema" writes it again', async () => {
  await expect(`${JSON.stringify(specJsonSchema(), null, 2)}\n`).toMatchFileSnapshot('../../spec.schema.json');
});

test.each<[boolean, object]>([
  [true, RICH_SPEC],
  [true, { spec: RICH_SPEC, compute_ctl_config: null }],
  [true, { spec: null }],
  [true, local({ settings: { jit: false, work_mem: null }, roles: null }, { mode: 'PRIMARY', future: 1 })],
  [false, local({}, { mode: 'Primray' })],
  [false, { spec: local({ databases: [{ name: 'db' }] }) }],
  [false, neon({ tenant_id: 'abc' })],
  [false, neon({ mode: { Static: 'now' } })],
  [false, { storage: { kind: 'archive' } }],
  [false, local({}, { suspend_timeout_seconds: 1.5 })],
])('%#: the JSON Schema and the parser both say %s', (isValid, document) => {
  expect(matchesSchema(document)).toBe(isValid);
  expect(problemsOf(document).length === 0).toBe(isValid);
});
