import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { DEMAND, describeInterface } from './interface.ts';
import { CHECKOUT, installRelease, RELEASE, releaseIsAtHand } from './release.ts';

const SNAPSHOT = join(import.meta.dirname, `interface-${RELEASE}.txt`);

test.runIf(releaseIsAtHand('the check of the snapshot'))('the snapshot is that of the release', async () => {
  await expect(`${(await describeInterface(installRelease())).join('\n')}\n`).toMatchFileSnapshot(SNAPSHOT);
});

test('all that the release offered is still there, and nothing more is demanded', async () => {
  const released = readFileSync(SNAPSHOT, 'utf8').trimEnd().split('\n');
  const today = await describeInterface(CHECKOUT);
  expect(released.filter((line) => !line.includes(DEMAND) && !today.includes(line))).toEqual([]);

  const existed = (demand: string) => released.some((line) => line.startsWith(`${demand.split(DEMAND)[0]} `));
  expect(today.filter((line) => line.includes(DEMAND) && existed(line) && !released.includes(line))).toEqual([]);
});
