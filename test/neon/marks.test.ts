import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { DisposableDirectory } from '../../src/storage/neon/disposable-directory.ts';
import { checkDisposable, markPromoted, wasPromoted } from '../../src/storage/neon/neon-mark.ts';
import { scratchDirectory } from '../support/machine.ts';

const MARK = 'compute_agent.neon.v1';
const PROMOTED = 'compute_agent.neon.v1.promoted';
const markFile = (fields: object) => ({ 'compute_agent.json': JSON.stringify({ version: 1, ...fields }) });
const released = (promoted: boolean) => markFile({ state: 'disposable', origin: 'neon', promoted });
const KEPT = markFile({ state: 'kept', origin: 'local', role: 'primary', admin: 'cloud_admin', id: 'x' });

/** Null stands for a directory. */
function directoryWith(entries: Record<string, string | null>) {
  const dataDir = new DataDir(scratchDirectory(), undefined);
  for (const [name, content] of Object.entries(entries)) {
    if (content === null) mkdirSync(dataDir.file(name));
    else writeFileSync(dataDir.file(name), content);
  }
  return dataDir;
}

test.each<[string, Record<string, string | null>, string[]]>([
  ['an empty directory', {}, [MARK]],
  ['a mount point', { 'lost+found': null }, [MARK, 'lost+found']],
  ['half a base backup', { [MARK]: null, PG_VERSION: '17', base: null }, [MARK]],
  ["compute_ctl's directory", { 'zenith.signal': '', PG_VERSION: '17' }, [MARK]],
  ['half a directory of version 0.1.0', { ...released(false), PG_VERSION: '17' }, [MARK]],
  ['a promoted directory of version 0.1.0', { ...released(true), PG_VERSION: '17' }, [MARK, PROMOTED]],
  ['the same, killed during its migration', { ...released(true), [MARK]: null }, [MARK, PROMOTED]],
  ['a promoted directory', { [MARK]: null, [PROMOTED]: null, PG_VERSION: '17' }, [MARK, PROMOTED]],
])('%s is emptied down to its marks', async (_, entries, left) => {
  const dataDir = directoryWith(entries);
  expect(wasPromoted(dataDir)).toBe(left.includes(PROMOTED));
  const directory = new DisposableDirectory(dataDir);
  await directory.moveToTrash();
  await directory.emptyTrash();
  expect(readdirSync(dataDir.path, { recursive: true }).sort()).toEqual(left);
  expect(wasPromoted(dataDir)).toBe(left.includes(PROMOTED));
});

test.each<[string, Record<string, string | null>, RegExp]>([
  ['kept data, whatever else it holds', { ...KEPT, [MARK]: null, 'neon.signal': '' }, /holds kept data/],
  ['a damaged mark file', { 'compute_agent.json': '{', [MARK]: null }, /is damaged/],
  ['a newer mark', { 'compute_agent.neon.v2': null, 'neon.signal': '' }, /from a newer compute-agent/],
  ['a cluster without a mark', { PG_VERSION: '17' }, /perhaps the only copy/],
])('%s is refused and left alone', async (_, entries, reason) => {
  const dataDir = directoryWith(entries);
  expect(() => checkDisposable(dataDir)).toThrow(reason);
  await expect(new DisposableDirectory(dataDir).moveToTrash()).rejects.toThrow(reason);
  await expect(new DisposableDirectory(dataDir).clear()).rejects.toThrow(reason);
  expect(readdirSync(dataDir.path).sort()).toEqual(Object.keys(entries).sort());
});

test('a promotion is recorded without a file', () => {
  const dataDir = directoryWith({ [MARK]: null });
  markPromoted(dataDir);
  expect(wasPromoted(dataDir)).toBe(true);
  expect(readdirSync(dataDir.path, { withFileTypes: true }).map((entry) => entry.isDirectory())).toEqual([true, true]);
});
