import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { waitUntil } from '../support/wait.ts';

/** A prewarm from it ends as skipped. */
async function emptyEndpointStorage() {
  const server = createServer((_, response) => response.writeHead(404).end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const { port } = server.address() as AddressInfo;
  return { endpoint_id: 'ep-1', endpoint_storage_addr: `127.0.0.1:${port}`, endpoint_storage_token: 'a-store-token' };
}

test('a replica is promoted after a prewarm, and is never a replica again', async () => {
  const neon = await neonForTest();
  const store = await emptyEndpointStorage();
  const [host, port] = ['127.0.0.1', neon.pageservers[0].wire.port];
  const older = { pageserver_connection_info: null, pageserver_connstring: `host=${host} port=${port}` };
  const replica = neon.spec({ ...store, ...older, mode: 'Replica', safekeeper_connstrings: [] });
  const primary = neon.spec({ ...store, safekeepers_generation: 3, cluster: { roles: [{ name: 'app' }] } });
  const agent = await startAgent({ pgbin: neon.pgbin, spec: replica });
  const promote = () => agent.request('POST', '/promote', { spec: primary, wal_flush_lsn: neon.lsn });

  expect(neon.pageservers[0].backups).toMatchObject([
    {
      sql: `basebackup ${neon.tenantId} ${neon.timelineId} --gzip --replica`,
      parameters: { options: '-c neon.compute_mode=replica' },
    },
  ]);
  expect(await promote()).toMatchObject({ status: 500, body: { error: expect.stringContaining('prewarm') } });
  expect(await agent.sql('SELECT pg_is_in_recovery() AS yes')).toEqual([{ yes: true }]);

  expect((await agent.request('POST', '/lfc/prewarm')).status).toBe(202);
  await waitUntil('the prewarm ends', async () => {
    const { body } = await agent.request('GET', '/lfc/prewarm');
    return body.status === 'skipped';
  });
  expect(await promote()).toMatchObject({ status: 200, body: { status: 'completed' } });
  const settings = `SELECT current_setting('neon.safekeepers') AS list, current_setting('synchronous_standby_names') AS standby`;
  const list = `g#3:${neon.safekeepers.map(({ address }) => address).join()}`;
  expect(await agent.sql(settings)).toEqual([{ list, standby: 'walproposer' }]);
  await agent.sql('CREATE TABLE written (); ALTER TABLE written OWNER TO app');
  expect(neon.build.syncs()).toEqual([]);
  expect((await agent.request('POST', '/terminate?mode=immediate')).body).toEqual({ lsn: neon.lsn });
  await agent.exited;

  const refused = await agent.restart({ spec: replica, waitFor: null });
  await waitUntil('the agent refuses', () => /was promoted, so its Replica spec is out of date/.test(refused.output));
  expect(neon.pageservers[0].backups).toHaveLength(1);

  const again = await refused.restart({ spec: primary, waitFor: 'running' });
  expect(neon.pageservers[0].backups[1]).toMatchObject({ lsn: neon.lsn, replica: false });
  expect(await again.sql('SELECT pg_is_in_recovery() AS yes')).toEqual([{ yes: false }]);
});
