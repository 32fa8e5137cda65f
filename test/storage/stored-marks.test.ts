import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DataDir } from '../../src/postgres/data-dir.ts';
import { findKeptData } from '../../src/storage/directory.ts';
import { markDisposable, wasPromoted } from '../../src/storage/neon/neon-mark.ts';
import { scratchDirectory } from '../support/machine.ts';

// Users have these on their disks. Add to the list for a new version, and never change what is in it.
const VERSION_1 = [
  ['{"version":1,"state":"kept","origin":"local","role":"primary","admin":"cloud_admin","id":"a"}', 'primary'],
  ['{"version":1,"state":"kept","origin":"archive","role":"standby","admin":"postgres","id":"b"}', 'standby'],
  [
    '{"version":1,"state":"kept","origin":"postgres","role":"promoted","admin":"postgres","id":"c","slot":"s"}',
    'promoted',
  ],
  ['{"version":1,"state":"unfinished","origin":"postgres"}', undefined],
];

test.each(VERSION_1)('%s is kept as %s, whatever else the directory holds', (text, role) => {
  const dataDir = new DataDir(scratchDirectory(), undefined);
  writeFileSync(dataDir.file('compute_agent.json'), text);
  writeFileSync(dataDir.file('neon.signal'), '');
  expect(findKeptData(dataDir)?.role).toBe(role);
});

test("version 1 of a Neon directory's mark is disposable, and remembers a promotion", () => {
  const dataDir = new DataDir(scratchDirectory(), undefined);
  writeFileSync(
    dataDir.file('compute_agent.json'),
    '{"version":1,"state":"disposable","origin":"neon","promoted":true}',
  );
  markDisposable(dataDir);
  expect([wasPromoted(dataDir), dataDir.has('compute_agent.json')]).toEqual([true, false]);
});
