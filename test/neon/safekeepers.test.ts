import { describe, expect, test } from 'vitest';
import { describeProcess } from '../../src/system/processes.ts';
import { startAgent } from '../support/agent.ts';
import type { NeonCluster } from '../support/neon/cluster.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { waitUntil } from '../support/wait.ts';

const TOKEN = 'the-storage-token';
const SYNCED_LSN = '0/ABCDEF0';

async function setUp() {
  const neon = await neonForTest({ token: TOKEN });
  neon.build.setSyncLsn(SYNCED_LSN);
  return neon;
}

/** Goes only as far as the request for a base backup, which shows the LSN that was found. */
async function findLsn(neon: NeonCluster, args: string[] = []) {
  const [{ backups, backupFaults }] = neon.pageservers;
  backupFaults.always = 'refuse';
  const earlier = backups.length;
  const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(), args, waitFor: null });
  await waitUntil('a base backup is asked for', () => backups.length > earlier);
  await agent.stop();
  return { lsn: backups[earlier]?.lsn, agent };
}

test('a majority in step spares the sync, even with one that never answers', async () => {
  const neon = await setUp();
  neon.safekeepers[0]!.faults.always = 'stall';
  // On a busy machine the stand-ins can miss their 100 ms, and then a sync is right.
  let syncsBefore = 0;
  await waitUntil('they answer a start in time', async () => {
    syncsBefore = neon.build.syncs().length;
    return (await findLsn(neon)).lsn === neon.lsn;
  });
  expect(neon.build.syncs()).toHaveLength(syncsBefore);
  expect(neon.safekeepers[1]?.requests.at(-1)).toMatchObject({
    parameters: { options: `-c timeline_id=${neon.timelineId} tenant_id=${neon.tenantId}` },
    password: TOKEN,
  });
});

describe('the safekeepers are synced', () => {
  test.each<[string, (safekeepers: NeonCluster['safekeepers']) => unknown]>([
    ['they disagree', (all) => all.forEach((one, n) => (one.status = { flushLsn: `0/${n}0`, commitLsn: `0/${n}0` }))],
    ['most lack the timeline', (all) => all.slice(1).forEach((one) => (one.status = undefined))],
    ['most stall', (all) => all.slice(1).forEach((one) => one.faults.next('stall'))],
    ['one is down and one refuses', ([a, b]) => (a?.faults.next('refuse'), b?.stop())],
    ['one resets and one sends garbage', ([a, b]) => (a?.faults.next('reset'), b?.faults.next('garbage'))],
    ['their LSNs are no LSNs', (all) => all.forEach((one) => (one.status = { flushLsn: 'x', commitLsn: 'x' }))],
  ])('when %s', async (_, arrange) => {
    const neon = await setUp();
    await arrange(neon.safekeepers);
    const { lsn, agent } = await findLsn(neon);
    expect(lsn).toBe(SYNCED_LSN);
    const safekeepers = neon.safekeepers.map(({ address }) => address).join();
    expect(neon.build.syncs()).toMatchObject([
      { args: '--sync-safekeepers', pgdata: agent.dataDir, token: TOKEN, safekeepers },
    ]);
  });
});

describe('a sync', () => {
  async function outOfStep() {
    const neon = await setUp();
    for (const safekeeper of neon.safekeepers) safekeeper.status = undefined;
    return neon;
  }

  test('that fails is tried again, and 0/0 asks for the latest backup', async () => {
    const neon = await outOfStep();
    neon.build.failNextSyncs('fail', 'garbage');
    neon.build.setSyncLsn('0/0');
    await findLsn(neon);
    expect(neon.pageservers[0].backups[0]?.sql).toBe(`basebackup ${neon.tenantId} ${neon.timelineId} --gzip`);
    expect(neon.build.syncs()).toHaveLength(3);
  });

  test("that keeps failing ends the start after five retries, with the program's reason", async () => {
    const neon = await outOfStep();
    neon.build.failNextSyncs(...Array<'fail'>(7).fill('fail'));
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(), waitFor: 'failed' });
    expect((await agent.status()).error).toMatch(/cannot sync the safekeepers.*exited with code 1.*lost the election/);
    expect(neon.build.syncs()).toHaveLength(6);
    expect(neon.pageservers[0].backups).toEqual([]);
  });

  test('that hangs is killed at the time limit, and by /terminate', async () => {
    const neon = await outOfStep();
    neon.build.failNextSyncs(...Array<'hang'>(6).fill('hang'));
    const args = ['--pg-init-timeout', '1'];
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(), args, waitFor: 'init' });
    await waitUntil('a second sync begins', () => neon.build.syncs().length >= 2);
    expect((await agent.request('POST', '/terminate?mode=immediate')).body).toEqual({ lsn: null });
    await agent.exited;
    expect(neon.build.syncs().flatMap(({ pid }) => describeProcess(pid) ?? [])).toEqual([]);
  });

  test('that fails at termination leaves no final LSN, and says why', async () => {
    const neon = await setUp();
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ skip_pg_catalog_updates: true }) });
    neon.build.failNextSyncs('fail');
    expect((await agent.request('POST', '/terminate?mode=immediate')).body).toEqual({ lsn: null });
    await waitUntil('the reason is logged', () => /cannot sync the safekeepers.*lost the election/.test(agent.output));
  });
});
