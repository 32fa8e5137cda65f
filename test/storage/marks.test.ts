import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { isLeftOut } from '../../src/storage/bootstrap/backup-contents.ts';
import { discardUnfinished, emptyDirectory } from '../../src/storage/directory.ts';
import { MARK_FILE, readMark } from '../../src/storage/mark.ts';
import { scratchDirectory } from '../support/machine.ts';

const UNFINISHED = { state: 'unfinished', origin: 'postgres' } as const;
const KEPT = { state: 'kept', origin: 'postgres', role: 'promoted', admin: 'boss', id: '1' };
const marked = (mark: object) => ({ [MARK_FILE]: JSON.stringify({ version: 1, ...mark }) });

function directoryWith(files: Record<string, string>) {
  const dataDir = new DataDir(scratchDirectory(), undefined);
  mkdirSync(dataDir.file('lost+found'));
  for (const [name, content] of Object.entries(files)) writeFileSync(dataDir.file(name), content);
  return dataDir;
}

describe('a data directory', () => {
  it.each<[string, Record<string, string>]>([
    ['an unfinished download', { ...marked(UNFINISHED), PG_VERSION: '15' }],
    ['a first mark that a kill left half written', { [`${MARK_FILE}.agent-tmp`]: '{"ver' }],
  ])('is emptied if it holds %s', async (_, files) => {
    const dataDir = directoryWith(files);
    await emptyDirectory(dataDir, UNFINISHED.origin);
    expect(readdirSync(dataDir.path).sort()).toEqual([MARK_FILE, 'lost+found']);
    expect(readMark(dataDir)).toEqual(UNFINISHED);
  });

  it.each<[string, Record<string, string>, string]>([
    ["kept data, even beside Neon's signal", { ...marked(KEPT), 'neon.signal': '' }, 'never deleted'],
    ["someone else's cluster", { PG_VERSION: '15' }, 'a Postgres cluster that the agent did not create'],
    [
      'a cluster with a signal file of Neon',
      { 'zenith.signal': '', PG_VERSION: '15' },
      'seems to come from Neon storage',
    ],
    [
      'data from Neon storage',
      marked({ state: 'disposable', origin: 'neon', promoted: false }),
      'this spec does not name',
    ],
    ['a damaged mark', { [MARK_FILE]: '{"version": 1, "sta', 'neon.signal': '' }, 'is damaged'],
    ['a mark from a later release', marked({ ...UNFINISHED, version: 3 }), 'from a newer compute-agent'],
  ])('is left as it is if it holds %s', async (_, files, reason) => {
    const dataDir = directoryWith({ ...files, data: 'the only copy' });
    await expect(emptyDirectory(dataDir, UNFINISHED.origin)).rejects.toThrow(reason);
    await Promise.allSettled([discardUnfinished(dataDir)]);
    expect(dataDir.read('data')).toBe('the only copy');
    expect(dataDir.read(MARK_FILE)).toBe(files[MARK_FILE]);
  });

  it("never takes its source's mark or signals from a backup", () => {
    const paths = [MARK_FILE, `${MARK_FILE}/x`, 'neon.signal', 'standby.signal', 'pg_replslot', 'base/1/log'];
    expect(paths.filter((path) => !isLeftOut(path))).toEqual(['pg_replslot', 'base/1/log']);
  });
});
