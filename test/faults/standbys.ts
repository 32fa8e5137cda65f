import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { replicationIn, slotsOf } from '../replication/source.ts';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { expectTrueClaims } from './claims.ts';
import { expectNoSlot } from './kills.ts';
import { BASE_SPEC, CLUSTER, copyOf, type Round } from './round.ts';

const QUICK = { ...CLUSTER, settings: { ...CLUSTER.settings, wal_retrieve_retry_interval: '100ms' } };

/** A source that loses its slot, is replaced by another cluster and comes back, and a promotion with WAL still to fetch. */
export async function changingSource(round: Round) {
  const source = await round.start({ spec: BASE_SPEC });
  const write = async () => {
    await round.writer.writeTo(source.pgPort);
    await round.writer.awaitProgress();
  };
  await write();
  const spec = { ...copyOf(source.pgPort, 'Replica', 'follower'), cluster: QUICK };
  const replica = await round.start({ spec });
  const mishaps = {
    async 'a lost slot'() {
      await source.stop();
      rmSync(join(source.dataDir, 'pg_replslot/follower'), { recursive: true });
    },
    async 'another cluster at the address'() {
      await source.stop();
      const stranger = await round.start({ spec: localSpec({ ...CLUSTER, settings: { port: source.pgPort } }) });
      if (round.random.chance(0.5)) await round.run(replica, { spec });
      await replicationIn(replica, 'diverged');
      await expectTrueClaims(replica, round.world.dress(spec));
      expect(await slotsOf(stranger), "the other cluster's slots").toEqual([]);
      await stranger.stop();
    },
  };
  await round.writer.stop();
  for (const name of round.random.shuffled(Object.keys(mishaps))) {
    round.note(name);
    await mishaps[name]();
    await round.run(source, { spec: BASE_SPEC });
    await replicationIn(replica, 'streaming');
    await expectTrueClaims(replica, round.world.dress(spec));
  }

  round.note('a promotion while the stream is down');
  await replica.configure({
    ...spec,
    cluster: { ...CLUSTER, settings: { ...CLUSTER.settings, wal_retrieve_retry_interval: '10min' } },
  });
  await waitUntil(
    'the stream stays down',
    async () => (await source.sql('SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_replication')).length === 0,
  );
  await write();
  await round.writer.stop();
  const primary = copyOf(source.pgPort, 'Primary', 'follower');
  expect((await replica.request('POST', '/promote', replica.configText(primary))).body).toMatchObject({
    status: 'completed',
  });
  await round.expectWhole(replica, primary);
  await expectNoSlot(source);
}
