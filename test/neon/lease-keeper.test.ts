import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parseLsn } from '../../src/spec/lsn.ts';
import type { NeonStorageSpec } from '../../src/spec/neon-spec.ts';
import { parseConfig } from '../../src/spec/parse.ts';
import { LeaseKeeper, renewalDelayMs } from '../../src/storage/neon/lease-keeper.ts';
import { type NeonCluster, startNeonCluster } from '../support/neon/cluster.ts';
import type { Pageserver } from '../support/neon/pageserver.ts';
import { waitUntil } from '../support/wait.ts';

/** More than a double can hold. */
const LSN = 'FEDCBA98/76543211';
const TOKEN = 'a-storage-token';

test.each([
  [600_000, 540_000],
  [120_000, 60_000],
  [90_000, 45_000],
  [10, 100],
])('a lease with %i ms left is renewed after %i ms', (remaining, delay) => {
  expect(renewalDelayMs(remaining)).toBe(delay);
});

describe.each(['libpq', 'grpc'] as const)('over %s', (protocol) => {
  let neon: NeonCluster;
  beforeAll(async () => void (neon = await startNeonCluster({ protocol, shards: 2, token: TOKEN })));
  afterAll(() => neon.stop());

  async function setUp() {
    const [first, second] = [await neon.addPageserver(), await neon.addPageserver()];
    const keeper = new LeaseKeeper(parseLsn(LSN));
    onTestFinished(() => keeper.stop());
    const follow = (shards: Pageserver[][] = [[first], [second]]) => {
      const { spec } = parseConfig(neon.spec({ pageserver_connection_info: neon.connectionInfo(shards) }));
      keeper.follow(spec?.storage as NeonStorageSpec);
      return keeper.firstOutcome;
    };
    const reaches = (state: string) => waitUntil(`the lease is ${state}`, () => keeper.status().state === state);
    return { first, second, keeper, follow, reaches };
  }

  test('every pageserver of every shard is asked, and the earliest expiry counts', async () => {
    const { first, second, keeper, follow } = await setUp();
    const spare = await neon.addPageserver();
    spare.leaseLengthMs = 300_000;
    await follow([[first], [second, spare]]);

    const request = { protocol, tenantId: neon.tenantId, timelineId: neon.timelineId, lsn: LSN, token: TOKEN };
    expect(first.leases).toMatchObject([{ ...request, shardId: '0002' }]);
    expect([...second.leases, ...spare.leases]).toMatchObject([0, 1].map(() => ({ ...request, shardId: '0102' })));
    expect(keeper.status().state).toBe('held');
    expect(Date.parse(keeper.status().valid_until!) - spare.leases[0]!.at).toBeGreaterThanOrEqual(300_000);
    expect(Date.parse(keeper.status().valid_until!)).toBeLessThanOrEqual(Date.now() + 300_000);
  });

  test.each(['refuse', 'reset', 'garbage'] as const)('a pageserver that fails (%s) is asked again', async (fault) => {
    const { first, second, keeper, follow, reaches } = await setUp();
    first.leaseFaults.next(fault);
    await follow();
    expect(keeper.status()).toEqual({ state: 'acquiring', valid_until: null });
    expect(second.leases).toHaveLength(1);
    await reaches('held');
    expect(first.leases).toHaveLength(2);
  });

  test('a lease that cannot be renewed expires, and is held again later', async () => {
    const { first, follow, reaches } = await setUp();
    first.leaseLengthMs = 600;
    await follow();
    await reaches('held');
    first.leaseFaults.always = 'refuse';
    await reaches('expired');
    first.leaseLengthMs = 600_000;
    first.leaseFaults.clear();
    await reaches('held');
  });

  test('an expiry in the past is an error, not a lease', async () => {
    const { first, keeper, follow } = await setUp();
    first.leaseLengthMs = -5000;
    await follow();
    expect(keeper.status().state).toBe('acquiring');
  });

  test('a refusal by one shard stands until the pageservers change', async () => {
    const { first, second, keeper, follow, reaches } = await setUp();
    second.leaseLengthMs = 'refused';
    await follow();
    await follow();
    expect(keeper.status()).toEqual({ state: 'refused', valid_until: null });
    await follow([[first], [await neon.addPageserver()]]);
    await reaches('held');
    expect(second.leases).toHaveLength(1);
  });

  test('a move does not wait for a pageserver that has stalled', async () => {
    const { first, second, follow, reaches } = await setUp();
    second.leaseFaults.always = 'stall';
    void follow();
    await waitUntil('the request arrives', () => second.leases.length === 1);
    expect(second.openConnections).toBe(1);
    void follow([[first], [await neon.addPageserver()]]);
    await reaches('held');
    await waitUntil('the stalled connection closes', () => second.openConnections === 0);
  });
});
