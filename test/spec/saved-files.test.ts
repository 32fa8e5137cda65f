import { describe, expect, test } from 'vitest';
import { parseConfig, parseConfigText } from '../../src/spec/parse.ts';
import { local, MD5, problemsOf, RICH_SPEC, specOf, TENANT } from './documents.ts';

const clean = JSON.stringify(RICH_SPEC, null, 2);
const utf16 = (text: string): Buffer => Buffer.from(text, 'utf16le');

describe('a file gives the same result as the clean one', () => {
  test.each<[string, string | Buffer]>([
    ['with a byte-order mark', `\uFEFF${clean}`],
    ['with two byte-order marks', `\uFEFF\uFEFF${clean}`],
    ['in UTF-16LE', utf16(`\uFEFF${clean}`)],
    ['in UTF-16BE', utf16(`\uFEFF${clean}`).swap16()],
    ['in UTF-16LE without a mark', utf16(clean)],
    ['in UTF-16BE without a mark', utf16(clean).swap16()],
    ['with CRLF', clean.replaceAll('\n', '\r\n')],
    ['with CR and a comment', `// note\n${clean}`.replaceAll('\n', '\r')],
    ['with CRLF inside postgresql_conf', clean.replace('\\n', '\\r\\n')],
    ['with newlines at its end', `${clean}\n\n`],
    ['with comments', `/* "a": [ */${clean.replace('{', '{ // it\'s "odd"\n')}// end`],
    ['with trailing commas', clean.replace(/(["\]}])\n( *[\]}])/g, '$1, /* last */\n$2')],
    ['with the mode in another case', clean.replace('Static', 'STATIC')],
    ['with upper-case ids', clean.replace(TENANT, TENANT.toUpperCase())],
    ['with a lower-case LSN', clean.replace('1A/16B3748', '1a/016b3748')],
    ['with numbers and booleans as values', clean.replace(/"(100|5|true)"/g, '$1')],
    ['with an MD5 prefix', clean.replace(MD5, `md5${MD5}`)],
    ['with upper-case MD5', clean.replace(MD5, MD5.toUpperCase())],
    ['with a setting in another case', clean.replace('fsync', 'FSync')],
    ['as a config', `{"spec": ${clean}, "compute_ctl_config": {"jwks": {"keys": []}}}`],
  ])('%s', (_, saved) => {
    expect(saved).not.toEqual(clean);
    expect(parseConfigText(Buffer.from(saved))).toEqual(parseConfig(RICH_SPEC));
  });

  test.each(['primary', 'PRIMARY', 'Primary', null])('with the mode %s', (mode) => {
    expect(specOf(local({}, { mode })).mode).toEqual({ kind: 'primary' });
  });

  test('with the kind of storage in another case', () => {
    expect(specOf({ storage: { kind: 'Local' } }).storage).toEqual({ kind: 'local' });
  });

  test('with comment marks and commas inside strings', () => {
    const command = 'cp "//a/*" */ ,] \\';
    const text = JSON.stringify(local({ settings: { archive_command: command } }));
    expect(parseConfigText(text).spec?.settings).toEqual([{ name: 'archive_command', value: command }]);
  });
});

describe('a file is refused, with the cause', () => {
  test.each<[string | Buffer, string]>([
    ['', 'the document is empty'],
    ['[]', 'the document must be an object, not a list'],
    ['null', 'the document must be an object, not null'],
    ['{\n "a": 1\n "b": 2}', 'line 3, column 2: not valid JSON: comma expected'],
    ['{\r "a": 1\r "b": 2}', 'line 3, column 2: not valid JSON: comma expected'],
    ["{\r\n 'a': 1}", 'line 2, column 2: not valid JSON: invalid symbol; text goes in straight double quotes'],
    ['```json\n{}\n```', 'remove the Markdown fence'],
    ['{"a": NaN}', 'only numbers, true, false and null go without quotes'],
    ['{\u00a0"a": 1}', 'line 1, column 2: not valid JSON: invalid symbol; remove the invisible character'],
    ['{"a": [1,,]}', 'line 1, column 10: not valid JSON: value expected'],
    ['{,}', 'line 1, column 2: not valid JSON'],
    ['{} /* open', 'line 1, column 4: not valid JSON: unexpected end of comment'],
    ['{}{}', 'line 1, column 3: not valid JSON: end of file expected'],
    ['{"a": 1/**/2}', 'line 1, column 12: not valid JSON'],
    ['{"cluster": {\n"roles": [],\n"roles": []}}', 'line 3, column 1: the key "roles" is repeated'],
    ['{"mode": 1, "m\\u006fde": 2}', 'line 1, column 13: the key "mode" is repeated'],
    [Buffer.from('{\n"café": 1}', 'latin1'), 'line 2, column 5: the bytes are not valid UTF-8 text'],
    [utf16('\uFEFF{}').subarray(0, 5), 'the bytes are not valid UTF-16LE text'],
    [Buffer.from([0xff, 0xfe, 0, 0, 0x7b, 0, 0, 0]), 'it is binary or UTF-32'],
    ['{"storage": {"kind": "local"}, "cluster": {"settings": {"a.b": 9007199254740993}}}', 'write it as a string'],
  ])('%#: %j', (saved, cause) => {
    expect(problemsOf(saved)).toEqual([expect.stringContaining(cause)]);
  });

  test.each([
    '{"storage_auth_token": hunter2}',
    '{"storage_auth_token": ["hunter2"]}',
    JSON.stringify(local({ roles: [{ name: 'a', encrypted_password: 'hunter2' }] })),
    JSON.stringify(local({ postgresql_conf: 'primary_conninfo = password=hunter2' })),
    JSON.stringify({ storage: { kind: 'postgres', connstring: 'postgresql://u:hunter2@h:port' } }),
    JSON.stringify({ storage: { kind: 'postgres', connstring: 'host=h user=u password=a hunter2=b' } }),
  ])('and without the secret: %s', (saved) => {
    expect(problemsOf(saved)).not.toEqual([]);
    expect(problemsOf(saved).join()).not.toContain('hunter2');
  });
});
