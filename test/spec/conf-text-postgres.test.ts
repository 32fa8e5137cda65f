import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSetting, parseConfText } from '../../src/spec/conf-text.ts';
import { startAgent } from '../support/agent.ts';
import { localSpec } from '../support/specs.ts';
import { SEEDED } from './documents.ts';

test('Postgres reads configuration text as the agent does', async () => {
  const values = fc.sample(fc.string({ unit: fc.constantFrom(...'an07 \t\r\n\'"\\=#é🐘') }), SEEDED);
  const pieces = [
    'a',
    '8',
    ' ',
    '#',
    '"',
    'é',
    "''",
    "\\'",
    '\\\\',
    '\\n',
    '\\b',
    '\\q',
    '\\101',
    '\\40x',
    '\\303\\251',
  ];
  const quoted = fc.string({ unit: fc.constantFrom(...pieces) }).map((text) => `'${text}'`);
  const bare = fc.constantFrom('on', '8MB', '-1.5', '0x1F', 'a/b:c-d', 'é');
  const byHand = fc.tuple(
    fc.constantFrom('=', ' ', '\t= '),
    fc.oneof(quoted, bare),
    fc.constantFrom('', '\r', " # it's"),
  );
  const text = [
    ...values.map((value, index) => formatSetting({ name: `test.written${index}`, value })),
    ...fc.sample(byHand, SEEDED).map((parts, index) => `test.typed${index}${parts.join('')}`),
  ].join('\n');

  const agent = await startAgent({ spec: localSpec() });
  appendFileSync(join(agent.dataDir, 'postgresql.conf'), `${text}\n`);
  const read = await agent.sql(
    `SELECT name, setting AS value FROM pg_file_settings WHERE name ~ '^test' ORDER BY seqno`,
  );

  expect(read.slice(0, values.length).map(({ value }) => value)).toEqual(values);
  expect(parseConfText(text)).toEqual(read);
});
