import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { local, neon, VERIFIER } from './documents.ts';

const MIB = 2 ** 20;
const HOLE = '"@"';

/** JSON text with `content` in the place of the string "@". */
const filled = (document: object, content: string): string => JSON.stringify(document).replace(HOLE, () => content);
const list = (count: number, item: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => item(index)).join();
const long = (piece: string): string => piece.repeat((15 * MIB) / JSON.stringify(piece).slice(1, -1).length);

/** Documents that are past a limit, or inside the limits and as costly as can be, with what each is told. */
const OVERSIZED: [name: string, text: () => string, refusal: string][] = [
  ['deep nesting', () => '['.repeat(15 * MIB), 'nesting is over the limit of 64'],
  ['millions of objects', () => `[${'{},'.repeat(5e6)}{}]`, 'over the limit of 1000000 values'],
  ['millions of comments', () => long('/**/'), 'over the limit of 1000000 values'],
  ['an endless comment', () => long('/* '), 'unexpected end of comment'],
  ['an endless string', () => `"${'a\\"'.repeat(5 * MIB)}`, 'unexpected end of string'],
  [
    '50,001 roles',
    () => filled(local({ roles: '@' }), `[${list(50_001, (index) => `{"name":"r${index}"}`)}]`),
    'cluster.roles: is over the limit of 50000',
  ],
  [
    '10,001 databases',
    () =>
      filled({ spec: local({ databases: '@' }) }, `[${list(10_001, (index) => `{"name":"d${index}","owner":"o"}`)}]`),
    'cluster.databases: is over the limit of 10000',
  ],
  [
    '490,000 bad entries',
    () => filled(local({}, { delta_operations: '@' }), `[${list(490_000, () => '{}')}]`),
    'delta_operations[0].action: is required',
  ],
  [
    '49,000 bad entries',
    () => filled(local({}, { delta_operations: '@' }), `[${list(49_000, () => '{}')}]`),
    '… and more',
  ],
  [
    '900,000 settings',
    () => filled(local({ settings: '@' }), `{${list(900_000, (index) => `"s${index}":0`)}}`),
    'over the limit of 100000 keys',
  ],
  ['100,000 unknown fields', () => `{${list(100_000, (index) => `"s${index}":0`)}}`, 'names no storage'],
  [
    'millions of lines of settings',
    () => JSON.stringify(local({ postgresql_conf: long('a=1\n') })),
    'over the limit of 1048576 characters',
  ],
  [
    'a long line of settings',
    () => JSON.stringify(local({ postgresql_conf: `a='${"''".repeat(500_000)}` })),
    'is not of the form',
  ],
  ['a long value', () => JSON.stringify(local({ settings: { a: long(',') } })), 'over the limit of 65536 characters'],
  [
    'a long name',
    () => JSON.stringify(local({ roles: [{ name: long('é ').slice(0, 5 * MIB) }] })),
    'over the limit of 63 bytes',
  ],
  ['a long key', () => JSON.stringify(local({ settings: { [`${long('a')}!`]: 1 } })), 'is not the name of a setting'],
  ['a long rule', () => JSON.stringify(local({ pg_hba: [`host a ${long('a')}`] })), 'must be a pg_hba.conf rule'],
  ['millions of shards', () => JSON.stringify(neon({ pageserver_connstring: long(',') })), 'more than 255 shards'],
];

let agent: Agent;
beforeAll(async () => {
  agent = await startSharedAgent({ spec: null, env: { NODE_OPTIONS: '--max-old-space-size=256' } });
});
afterAll(() => agent.dispose());

test.each(OVERSIZED)('an agent with a heap of 256 MB refuses %s', async (_, text, refusal) => {
  const { status, body } = await agent.request('POST', '/configure', text());
  expect(body.error).toContain(refusal);
  expect(body.error.length).toBeLessThan(20_000);
  expect(status).toBe(400);
  expect(await agent.status()).toMatchObject({ status: 'empty' });
});

test('and reads a spec that is just inside the limits', async () => {
  const roles = Array.from({ length: 50_000 }, (_, index) => ({ name: `r${index}`, encrypted_password: VERIFIER }));
  const databases = roles.slice(0, 10_000).map(({ name }) => ({ name, owner: name }));
  expect(await agent.request('POST', '/configure?dry_run=true', local({ roles, databases }))).toMatchObject({
    status: 200,
  });
});
