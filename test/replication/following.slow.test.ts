import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Agent } from '../support/agent-process.ts';
import { startAgent, startPlainPostgres } from '../support/agent.ts';
import { localSpec, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { addNote, expectToFollow, failedStart, notesOf, replicationIn, slotsOf } from './source.ts';

const replicaOf = (connstring: string, storage = {}, settings = {}) => ({
  mode: 'Replica',
  storage: { kind: 'postgres', connstring, ...storage },
  cluster: { settings: { fsync: 'off', wal_retrieve_retry_interval: '100ms', ...settings } },
});
const promote = (agent: Agent, cluster = {}) =>
  agent.request('POST', '/promote', { spec: withPort(localSpec(cluster), agent.pgPort) });
const TRUSTING = { pg_hba: ['host replication all 127.0.0.1/32 trust'] };

async function sourceWithNotes() {
  const source = await startPlainPostgres();
  await source.sql('CREATE TABLE notes (id int PRIMARY KEY)');
  return source;
}

describe('a standby', () => {
  it('gives its source back a lost slot, and creates none on another cluster', async () => {
    const source = await sourceWithNotes();
    const replica = await startAgent({ spec: replicaOf(source.connstring, { slot: 'mine' }) });
    source.stop();
    rmSync(join(source.dataDir, 'pg_replslot/mine'), { recursive: true });
    source.start();
    await expectToFollow(replica, source);
    expect(await slotsOf(source)).toEqual(['mine']);

    source.stop();
    const stranger = await startPlainPostgres({ settings: {} });
    stranger.stop();
    stranger.port = source.port;
    stranger.start(`-p ${source.port}`);
    expect((await replicationIn(replica, 'diverged')).error).toContain('is another cluster: its system identifier is');
    await replica.restart();
    await replicationIn(replica, 'diverged');
    expect(await slotsOf(stranger)).toEqual([]);
  });

  it.each([
    ['forked off before its position', false, 'forked off at'],
    ['has the same number but another history', true, 'does not descend from'],
  ])('says that it can never follow a timeline that %s', async (_, isPromotedToo, words) => {
    const source = await sourceWithNotes();
    const [first, second] = [
      await startAgent({ spec: replicaOf(source.connstring) }),
      await startAgent({ spec: replicaOf(source.connstring) }),
    ];
    expect((await promote(first, TRUSTING)).status).toBe(200);
    await expectToFollow(second, source);
    if (isPromotedToo) {
      const third = await startAgent({ spec: replicaOf(source.connstring) });
      await promote(third, TRUSTING);
      await second.configure(replicaOf(`host=127.0.0.1 port=${third.pgPort} user=postgres`));
      await expectToFollow(second, third);
    }
    await second.configure(replicaOf(`host=127.0.0.1 port=${first.pgPort} user=postgres`));
    expect((await replicationIn(second, 'diverged')).error).toContain(words);
  });

  it('follows a failover among several hosts', async () => {
    const source = await sourceWithNotes();
    const heir = await startAgent({ spec: { ...replicaOf(source.connstring), cluster: TRUSTING } });
    const hosts = `host=127.0.0.1,127.0.0.1 port=${heir.pgPort},${source.port} user=postgres target_session_attrs=read-write`;
    const replica = await startAgent({ spec: replicaOf(hosts, { slot: 'follower' }) });
    expect([await slotsOf(source), await slotsOf(heir)]).toEqual([['follower'], []]);
    source.stop();
    expect((await promote(heir, TRUSTING)).status).toBe(200);
    await expectToFollow(replica, heir);
    expect(await slotsOf(heir)).toEqual(['follower']);
  });

  it("takes no client's words for its state, and needs no log to know it", async () => {
    const source = await sourceWithNotes();
    const replica = await startAgent({ spec: replicaOf(source.connstring, {}, { log_line_prefix: '%a ' }) });
    await replica
      .sql("DO $$BEGIN RAISE 'could not start WAL streaming: it has already been removed'; END$$")
      .catch(() => undefined);
    await waitUntil('it is in the log', () => replica.output.includes('has already been removed'));
    await expectToFollow(replica, source);
    expect((await replica.status()).replication).toMatchObject({ state: 'streaming', error: null });

    await replica.restart({
      spec: replicaOf(source.connstring, {}, { logging_collector: 'on', log_destination: 'csvlog' }),
    });
    source.stop();
    await expect.poll(async () => (await replica.status()).replication?.error).toContain('ECONNREFUSED');
  });

  it('fetches what its source still has before it is promoted', async () => {
    const source = await sourceWithNotes();
    const replica = await startAgent({
      spec: replicaOf(source.connstring, {}, { wal_retrieve_retry_interval: '10min' }),
    });
    await source.sql('SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_replication');
    const id = await addNote(source);
    expect((await promote(replica)).status).toBe(200);
    expect(await notesOf(replica)).toEqual([id]);
  });

  it('says so when it was promoted behind its back, and can then be given its spec', async () => {
    const replica = await startAgent({ spec: replicaOf((await sourceWithNotes()).connstring) });
    await replica.sql('SELECT pg_promote()');
    await expect
      .poll(() => replica.status())
      .toMatchObject({ mode: 'Primary', warnings: [expect.stringContaining('behind')] });
    expect((await promote(replica)).status).toBe(200);
    expect(await replica.status()).toMatchObject({ mode: 'Primary', warnings: [] });
  });

  it('gives advice that fits when its source has no database "postgres"', async () => {
    const source = await startPlainPostgres();
    await source.sql('DROP DATABASE postgres', { database: 'template1' });
    const { error } = await failedStart({ spec: replicaOf(source.connstring) });
    expect(error).toMatch(/database "postgres" does not exist; create it on the source$/);
  });
});
