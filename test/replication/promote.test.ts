import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { type Agent, startAgent } from '../support/agent.ts';
import { APP_LOGIN, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import {
  addNote,
  copySpec,
  expectToFollow,
  flushedLsn,
  notesOf,
  refusalOf,
  sharedSource,
  slotsOf,
  sourceSpec,
  valueOf,
} from './source.ts';

const source = sharedSource();
const specIn = (mode: string, storage = {}, cluster = {}) => copySpec(source.agent.pgPort, mode, storage, cluster);
const markOf = (agent: Agent) => JSON.parse(agent.readDataFile('compute_agent.json'));

function promote(agent: Agent, spec: object, lsn: string) {
  return agent.request('POST', '/promote', { spec: withPort(spec, agent.pgPort), wal_flush_lsn: lsn });
}

describe('a promotion', () => {
  it('may call the storage local, and needs no LSN', async () => {
    const replica = await startAgent({ spec: specIn('Replica', { slot: 'to_local' }) });
    await expectToFollow(replica, source.agent);
    expect(await promote(replica, sourceSpec(), undefined)).toMatchObject({ status: 200 });
    const id = await addNote(replica);
    expect(await slotsOf(source.agent)).toEqual([]);
    expect((await replica.configure(sourceSpec({ work_mem: '5MB' }))).status).toBe(200);

    await replica.restart({ spec: sourceSpec() });
    expect(await notesOf(replica)).toContain(id);
  });

  it('keeps every row that the source acknowledged under load, and is for good', async () => {
    const writers = await Promise.all([1, 2].map(() => source.agent.connect(APP_LOGIN)));
    await writers[0].query('CREATE TABLE orders (id serial PRIMARY KEY)');
    const acknowledged: number[] = [];
    const writing = Promise.allSettled(
      writers.map(async (writer) => {
        for (;;) acknowledged.push((await writer.query('INSERT INTO orders DEFAULT VALUES RETURNING id')).rows[0].id);
      }),
    );
    const replicaSpec = specIn('Replica', { slot: 'heir' });
    const replica = await startAgent({ spec: replicaSpec });
    const whenRunning = acknowledged.length;
    await waitUntil('more rows are written', () => acknowledged.length > whenRunning + 200);

    // The writers are cut off in mid-stride, and the replica is held back until the promotion has to wait for it.
    await replica.sql('SELECT pg_wal_replay_pause()');
    const whenPaused = acknowledged.length;
    await waitUntil('the replica is behind', () => acknowledged.length > whenPaused + 200);
    await source.agent.sql(`SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE usename = 'app'`);
    await writing;
    const primarySpec = specIn('Primary', {}, { roles: [{ name: 'newcomer' }] });
    const promotion = promote(replica, primarySpec, await flushedLsn(source.agent));
    await replica.sql('SELECT pg_wal_replay_resume()');
    expect(await promotion).toMatchObject({ status: 200, body: { status: 'completed' } });

    const client = await replica.connect(APP_LOGIN);
    const found = await client.query('SELECT count(*)::int FROM orders WHERE id = ANY($1)', [acknowledged]);
    expect(found.rows[0].count).toBe(acknowledged.length);
    expect(await valueOf(replica, `to_regrole('newcomer')`)).toBe('newcomer');
    await expect
      .poll(() => replica.status())
      .toMatchObject({ mode: 'Primary', replication: null, pending_restart: [] });
    await expect.poll(() => slotsOf(source.agent)).toEqual([]);
    expect(existsSync(join(replica.dataDir, 'pgsql_tmp.source.pgpass'))).toBe(false);

    const onlyHere = await addNote(replica);
    expect(await refusalOf(replica, replicaSpec)).toMatch(/was promoted.*only copy.*give mode Primary/);
    await replica.restart({ spec: sourceSpec() });
    expect(await notesOf(replica)).toContain(onlyHere);
  });

  it('is finished by the next start if a kill comes once it is marked', async () => {
    const replica = await startAgent({ spec: specIn('Replica') });
    await expectToFollow(replica, source.agent);
    // This is the directory between the mark and pg_promote(), an instant too short to hit with a signal.
    await replica.kill();
    writeFileSync(
      join(replica.dataDir, 'compute_agent.json'),
      JSON.stringify({ ...markOf(replica), role: 'promoted' }),
    );

    expect(await refusalOf(replica, specIn('Replica'))).toContain('was promoted');
    await replica.restart({ spec: specIn('Primary') });
    expect(await notesOf(replica)).toEqual(await notesOf(source.agent));
    await addNote(replica);
    expect(await valueOf(replica, 'pg_walfile_name(pg_current_wal_lsn())')).toMatch(/^00000002/);
  });

  it('is noticed even if it went round the agent', async () => {
    const replica = await startAgent({ spec: specIn('Replica') });
    await replica.sql('SELECT pg_promote()');
    const onlyHere = await addNote(replica);
    expect(await refusalOf(replica, specIn('Replica'))).toContain('was promoted');
    await replica.restart({ spec: specIn('Primary') });
    expect(await notesOf(replica)).toContain(onlyHere);
  });
});
