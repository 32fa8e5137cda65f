import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parse as parseYaml } from 'yaml';
import { validateConfigText } from '../../src/spec/validate.ts';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { local } from '../spec/documents.ts';
import { runCommand, savedFile } from './run-command.ts';

const ROOT = join(import.meta.dirname, '../..');

test('a valid file is summed up', async () => {
  const file = savedFile(local({ roles: [{ name: 'a' }, { name: 'b' }], databases: [{ name: 'd', owner: 'a' }] }));
  expect(await runCommand(['validate', file])).toEqual({
    code: 0,
    stdout: `${file} is valid: primary on local storage, 2 roles, 1 database, 0 settings.\n`,
    stderr: '',
  });
});

test('every problem is named, with the warning that explains it', async () => {
  const input = JSON.stringify({ storge: { kind: 'local' }, cluster: { databases: [{ name: 'd' }] } });
  const { code, stdout, stderr } = await runCommand(['validate', '-'], { input });
  expect(stderr.split('\n')).toEqual([
    expect.stringMatching(/^error: storage: the spec names no storage/),
    'error: cluster.databases[0].owner: is required',
    'warning: storge: unknown field, ignored (did you mean "storage"?)',
    '',
  ]);
  expect([code, stdout]).toEqual([2, 'The input is not valid: 2 errors, 1 warning.\n']);
});

test('a warning fails only --strict, and --json has it by path', async () => {
  const file = savedFile(local({}, { mdoe: 'Replica' }));
  const warnings = [{ path: 'mdoe', message: 'unknown field, ignored (did you mean "mode"?)' }];
  const lenient = await runCommand(['validate', '--json', file]);
  expect([lenient.code, JSON.parse(lenient.stdout)]).toEqual([0, { valid: true, errors: [], warnings }]);
  const strict = await runCommand(['validate', '--json', '--strict', file]);
  expect([strict.code, JSON.parse(strict.stdout)]).toEqual([2, { valid: false, errors: [], warnings }]);
});

test.each([
  [['validate', '/no/such.json'], 'cannot read the config file /no/such.json'],
  [['validate', '/dev/zero'], 'over the limit of 16 MiB'],
  [['validate'], "missing required argument 'file'"],
  [['-D', '/data', 'terminate'], '--pgdata comes before "terminate"'],
  [['--config', savedFile({ storge: {} })], 'storge: unknown field, ignored (did you mean "storage"?)'],
  [['status', '--timeout', 'soon'], 'Give a whole number'],
])('%j is bad input', async (args, message) => {
  expect(await runCommand(args)).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
});

test('a hundred of each kind of problem are shown, under a heap of 256 MB', async () => {
  const unknown = Object.fromEntries(Array.from({ length: 20_000 }, (_, index) => [`field${index}`, 0]));
  const input = JSON.stringify(local({ roles: Array(20_000).fill({}) }, unknown));
  const { stdout } = await runCommand(['validate', '-'], { input, env: { NODE_OPTIONS: '--max-old-space-size=256' } });
  expect(stdout).toBe('The input is not valid: 100 errors (the list stops there), 100 warnings.\n');
});

describe('spec-examples', () => {
  const matchesSchema = new Ajv2020({ strictRequired: false }).compile(
    JSON.parse(readFileSync(join(ROOT, 'spec.schema.json'), 'utf8')),
  );

  test.each(readdirSync(join(ROOT, 'spec-examples')).filter((name) => name !== 'README.md'))('%s', (name) => {
    const text = readFileSync(join(ROOT, 'spec-examples', name), 'utf8');
    expect(validateConfigText(text)).toMatchObject({ errors: [], warnings: [] });
    expect(text).toMatch(/\$schema(": "|=)\.\.\/spec\.schema\.json/);
    // JSON is YAML too.
    expect(matchesSchema(parseYaml(text))).toBe(true);
  });
});
