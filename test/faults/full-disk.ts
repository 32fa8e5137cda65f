import { execFileSync, spawnSync } from 'node:child_process';
import { closeSync, openSync, rmSync, statfsSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { scratchDirectory } from '../support/machine.ts';
import { BASE_SPEC, CLUSTER, copyOf, type Round } from './round.ts';

const MOUNT = ['-t', 'tmpfs', '-o', 'size=200m,mode=755', 'small-disk'];
const NO_SPACE = /no space left|ENOSPC|disk is full|free disk space/i;

export function canMountSmallDisk() {
  const path = scratchDirectory();
  return spawnSync('mount', [...MOUNT, path]).status === 0 && spawnSync('umount', [path]).status === 0;
}

/** Takes all of the disk but `spareBytes`, and gives the function that frees it. */
function fill(disk: string, spareBytes: number) {
  const { bavail, bsize } = statfsSync(disk);
  const fd = openSync(join(disk, 'ballast'), 'w');
  writeSync(fd, Buffer.alloc(Math.max(0, bavail * bsize - spareBytes)));
  closeSync(fd);
  return () => rmSync(join(disk, 'ballast'));
}

export async function fullDisk(round: Round) {
  const { random } = round;
  // Larger segments would fill the small disk by themselves.
  round.world.initdb.wal_segment_size_mb = Math.min(round.world.initdb.wal_segment_size_mb, 16);
  const disk = scratchDirectory();
  execFileSync('mount', [...MOUNT, disk]);
  round.afterwards(() => execFileSync('umount', ['--lazy', disk]));
  const source = random.pick([true, false]) ? await round.start({ spec: BASE_SPEC }) : undefined;
  const spec = source ? copyOf(source.pgPort, 'Primary') : BASE_SPEC;
  const wish = { spec, dataDir: join(disk, 'data') };

  round.note(`full disk during ${source ? 'download' : 'initdb'}`);
  let free = fill(disk, random.pick([0, random.below(20 << 20)]));
  const agent = await round.start({ ...wish, waitFor: null });
  expect(await round.outcome(agent)).toMatchObject({ status: 'failed', error: expect.stringMatching(NO_SPACE) });
  free();
  await round.run(agent, wish);
  await round.expectWhole(agent, spec);

  round.note('full disk during a reconfiguration');
  free = fill(disk, random.pick([0, 4096, random.below(2 << 20)]));
  const cluster = {
    ...CLUSTER,
    settings: { work_mem: '9MB' },
    databases: [...CLUSTER.databases, { name: 'more', owner: 'app' }],
  };
  const bigger = { ...spec, cluster };
  const answer = await round.answer(agent, agent.configure(bigger));
  // Postgres itself gives up if it cannot write its WAL, and now and then finds room by removing old WAL.
  expect([undefined, 200, 500]).toContain(answer?.status);
  await round.answer(agent, agent.request('POST', '/restart'));

  round.note('full disk during a start');
  await round.run(agent, { ...wish, spec: bigger, waitFor: null });
  const { status, error } = await round.outcome(agent);
  if (status === 'failed') expect(error).toMatch(NO_SPACE);
  free();
  await round.run(agent, { ...wish, spec: bigger });
  await round.expectWhole(agent, bigger);
}
