import { expect, test } from 'vitest';
import { formatProblem } from '../../src/spec/problems.ts';
import { validateFile } from '../../src/spec/validate.ts';

const withSetting = (value: string) =>
  `storage: {kind: local}\ncluster:\n  settings:\n    application_name: ${value}\n`;
const read = (text: string | Buffer) => validateFile(Buffer.from(text), 'spec.yaml');

test.each(['on', 'no', 'yes', '0123', '1e3', '0x1F', '1.10', '2026-01-02', '12:30'])(
  '%s keeps its spelling',
  (word) => {
    expect(read(withSetting(word)).config.spec.settings).toEqual([{ name: 'application_name', value: word }]);
  },
);

test('a file reads the same whichever editor saved it', () => {
  const text = `# é\n${withSetting('"café"')}`;
  const windows = `\uFEFF${text.replaceAll('\n', '\r\n')}`;
  for (const bytes of [
    windows,
    Buffer.from(windows, 'utf16le'),
    Buffer.from(windows, 'utf16le').swap16(),
    text.replaceAll('\n', '\r'),
  ]) {
    expect(read(bytes).config).toEqual(read(text).config);
  }
  expect(read(text).errors).toEqual([]);
});

const BOMB = Array.from({ length: 12 }, (_, n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`).join('\n');

test.each([
  ['a wrong value', 'storage: {kind: local}\ncluster:\n  roles:\n    - name: pg_mine\n', /line 4, column \d+/],
  ['a key that is given twice', 'storage: {kind: local}\nstorage: {kind: local}\n', /line 2, column 1/],
  ['a tab', 'storage:\n\tkind: local\n', /line 2, column 1/],
  ['a no-break space after the only key', 'storage:\n  kind:\u00a0local\n', /line 2, column 3: a no-break space/],
  [
    'a no-break space after one key of several',
    'mode:\u00a0Primary\nstorage: {kind: local}\n',
    /line 1, column 6: .*no-break/,
  ],
  ['a Markdown fence', '```yaml\nstorage: {kind: local}\n```\n', /line 1, column 1: .*Markdown fence/],
  ['a second document', 'storage: {kind: local}\n---\nstorage: {kind: local}\n', /document/],
  ['aliases that multiply', `a0: &a0 x\n${BOMB}\n`, /over the limit of \d+ values/],
  ['deep nesting', `a: ${'['.repeat(5000)}${']'.repeat(5000)}`, /64/],
])('%s is refused', (_, text, words) => {
  expect(read(text).errors.map(formatProblem).join()).toMatch(words);
});
