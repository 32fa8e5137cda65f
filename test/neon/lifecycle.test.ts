import {
  appendFileSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { argumentsOf } from '../../src/system/processes.ts';
import { startAgent } from '../support/agent.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { waitUntil } from '../support/wait.ts';

const TOKEN = 'the-storage-token';

test('a primary is bound, used, reconfigured and terminated', async () => {
  const neon = await neonForTest({ token: TOKEN, shards: 2, seed: [] });
  const agent = await startAgent({ pgbin: neon.pgbin, spec: null, waitFor: 'empty' });
  const file = (name: string) => join(agent.dataDir, name);
  const setting = async (name: string) =>
    (await agent.sql(`SELECT current_setting('${name}', true) AS value`))[0]?.value;
  const roles = [{ name: 'app', encrypted_password: null }];

  const bound = await agent.configure(neon.spec({ cluster: { roles, pg_hba: ['host all app 10.0.0.0/8 reject'] } }));
  expect(bound).toMatchObject({
    status: 200,
    body: { status: 'running', tenant: neon.tenantId, timeline: neon.timelineId, last_active: null, lease: null },
  });
  expect(neon.pageservers.map(({ backups }) => backups)).toMatchObject([
    [
      {
        sql: `basebackup ${neon.tenantId} ${neon.timelineId} ${neon.lsn} --gzip`,
        parameters: { application_name: 'compute_ctl', options: '-c neon.compute_mode=primary' },
        token: TOKEN,
      },
    ],
    [],
  ]);
  expect((await agent.request('GET', '/metrics.json')).body).toMatchObject({
    basebackup_bytes: neon.backup.bytes.length,
  });

  expect(statSync(agent.dataDir).mode & 0o777).toBe(0o700);
  expect(readFileSync(file('neon.signal'), 'utf8')).toBe('PREV LSN: none');
  expect(readlinkSync(file('pg_dynshmem'))).toBe('/dev/shm');
  expect(readFileSync(file('pg_hba.conf'), 'utf8')).toMatch(/trust\nhost all app \S+ reject\nhost all all all md5\n$/);
  expect(await setting('neon.forward_ddl')).toBeNull();
  await waitUntil('the size limit is back', async () => (await setting('neon.max_cluster_size')) !== '-1');

  const client = await agent.connect({ user: 'app', database: 'postgres' });
  await client.query('SELECT 1');
  await waitUntil('there is activity', async () => (await agent.status()).last_active);
  await client.end();

  const moved = await neon.addPageserver();
  const pageservers = neon.connectionInfo([[neon.pageservers[0]], [moved]]);
  const databases = [{ name: 'shop', owner: 'app' }];
  const next = neon.spec({ pageserver_connection_info: pageservers, cluster: { roles, databases } });
  expect((await agent.configure(next)).status).toBe(200);
  expect(await agent.sql('SELECT current_database() AS name', { database: 'shop' })).toEqual([{ name: 'shop' }]);
  expect(await setting('neon.pageserver_connstring')).toBe(`${neon.pageservers[0].libpqUrl},${moved.libpqUrl}`);

  const postmaster = Number(readFileSync(file('postmaster.pid'), 'utf8').split('\n')[0]);
  expect(argumentsOf(postmaster).join(' ')).not.toContain(TOKEN);
  neon.build.setSyncLsn('1/ABCDEF0');
  expect(await agent.request('POST', '/terminate?mode=immediate')).toMatchObject({
    status: 200,
    body: { lsn: '1/ABCDEF0' },
  });
  expect(neon.build.syncs().at(-1)).toMatchObject({ args: '--sync-safekeepers', pgdata: agent.dataDir, token: TOKEN });
  expect(await agent.exited).toBe(0);
  expect(agent.output).not.toContain(TOKEN);
});

test('Postgres gets the tokens, and a start after kill -9 replaces the old files', async () => {
  const neon = await neonForTest({ token: TOKEN });
  const env = { NEON_CONTROL_PLANE_TOKEN: 'the-control-plane-token' };
  const first = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ skip_pg_catalog_updates: true }), env });
  // No row: the program reads nothing, so a write could find its pipe closed.
  const program = 'printenv NEON_AUTH_TOKEN NEON_CONTROL_PLANE_TOKEN > left-over';
  await first.sql(`COPY (SELECT WHERE false) TO PROGRAM '${program}'`);
  expect(first.readDataFile('left-over')).toBe(`${TOKEN}\nthe-control-plane-token\n`);
  // The old pg_dynshmem is a link to /dev/shm, which the deletion must not follow.
  const othersMemory = mkdtempSync('/dev/shm/compute-agent-test-');
  onTestFinished(() => rmSync(othersMemory, { recursive: true, force: true }));
  await first.kill();

  const second = await first.restart();
  expect(neon.pageservers[0].backups).toHaveLength(2);
  expect(existsSync(join(second.dataDir, 'left-over'))).toBe(false);
  await waitUntil('the trash is emptied', () => !readdirSync(second.dataDir).some((name) => name.includes('trash')));
  expect(existsSync(othersMemory)).toBe(true);
});

test('an edit to pg_hba.conf outlasts /configure, but /restart begins from a new base backup', async () => {
  const neon = await neonForTest();
  const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ skip_pg_catalog_updates: true }) });
  const configure = (cluster: object) => agent.configure(neon.spec({ skip_pg_catalog_updates: true, cluster }));
  appendFileSync(join(agent.dataDir, 'pg_hba.conf'), '# an edit\n');
  await configure({ settings: { work_mem: '5MB' } });
  expect(agent.readDataFile('pg_hba.conf')).toMatch(/host all all all md5\n# an edit\n$/);
  await configure({ pg_hba: ['host all app 10.0.0.0/8 reject'] });
  expect(agent.readDataFile('pg_hba.conf')).toContain('10.0.0.0/8');
  await configure({});
  expect(agent.readDataFile('pg_hba.conf')).not.toContain('10.0.0.0/8');

  writeFileSync(join(agent.dataDir, 'left-over'), '');
  expect((await agent.request('POST', '/restart')).status).toBe(200);
  expect(neon.pageservers[0].backups).toHaveLength(2);
  expect(existsSync(join(agent.dataDir, 'left-over'))).toBe(false);
  expect(await agent.sql('SELECT pg_is_in_recovery() AS yes')).toEqual([{ yes: false }]);
});

test.each(['libpq', 'grpc'] as const)(
  'over %s, a Static compute renews, loses and moves its lease',
  async (protocol) => {
    const neon = await neonForTest({ protocol, token: TOKEN });
    const [pageserver] = neon.pageservers;
    pageserver.leaseLengthMs = 1000;
    const mode = { Static: neon.lsn };
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ mode }) });
    const leaseIs = (state: string) =>
      waitUntil(`the lease is ${state}`, async () => (await agent.status()).lease?.state === state);

    const request = { protocol, tenantId: neon.tenantId, timelineId: neon.timelineId, lsn: neon.lsn, token: TOKEN };
    expect(pageserver.backups).toMatchObject([{ ...request, replica: true, gzip: true }]);
    expect(pageserver.leases[0]).toMatchObject({ ...request, shardId: '0000' });
    await expect(agent.sql('CREATE TABLE t ()')).rejects.toThrow(/read-only/);

    await waitUntil('the lease is renewed twice', () => pageserver.leases.length >= 3);
    await leaseIs('held');
    pageserver.leaseLengthMs = 'refused';
    await leaseIs('refused');

    const moved = await neon.addPageserver();
    await agent.configure(neon.spec({ mode, pageserver_connection_info: neon.connectionInfo([[moved]]) }));
    await leaseIs('held');
    expect(Date.parse((await agent.status()).lease?.valid_until ?? '')).toBeGreaterThanOrEqual(
      moved.leases[0]!.at + 600_000,
    );

    expect((await agent.request('POST', '/terminate?mode=immediate')).body).toEqual({ lsn: null });
    expect(neon.build.syncs()).toEqual([]);
    expect(neon.safekeepers.flatMap(({ requests }) => requests)).toEqual([]);
  },
);

test('a shard that never answers for its lease does not hold up a Static start', async () => {
  const neon = await neonForTest({ shards: 2 });
  neon.pageservers[1]!.leaseFaults.always = 'stall';
  const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ mode: { Static: neon.lsn } }) });
  expect((await agent.status()).lease).toEqual({ state: 'acquiring', valid_until: null });
  await waitUntil('the other shard has a lease', () => neon.pageservers[0].leases.length > 0);
  expect(neon.pageservers[0].leases[0]?.sql).toBe(`lease lsn ${neon.tenantId}-0002 ${neon.timelineId} ${neon.lsn}`);
});

test('the lease of an unsharded tenant names no shard', async () => {
  const neon = await neonForTest();
  await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ mode: { Static: neon.lsn } }), waitFor: null });
  const request = await waitUntil('a lease is asked for', () => neon.pageservers[0].leases[0]);
  expect(request.sql).toBe(`lease lsn ${neon.tenantId} ${neon.timelineId} ${neon.lsn}`);
});
