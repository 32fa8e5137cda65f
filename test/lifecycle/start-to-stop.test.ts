import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { expect, test } from 'vitest';
import { START_PHASES } from '../../src/telemetry/start-metrics.ts';
import { startAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

test('a new user connects with the printed line, adds a database, terminates, and finds the data again', async () => {
  const agent = await startAgent({ spec: localSpec(APP) });
  expect(await agent.status()).toMatchObject({ mode: 'Primary', last_active: null, error: null, tenant: null });

  const { psql, curl } = await waitUntil('it greets', () => agent.records.find((record) => record.psql));
  expect(curl).toBe(`curl --oauth2-bearer $(cat ${agent.tokenFile}) ${agent.url}/status`);
  const client = new pg.Client(/^psql '(.*)'$/.exec(psql)[1]);
  await client.connect();
  await client.query(`CREATE TABLE notes AS SELECT current_user::text AS author`);
  await client.end();
  await waitUntil('last_active moves', async () => (await agent.status()).last_active);

  const databases = [...APP.databases, { name: 'second', owner: 'app' }];
  expect(await agent.configure(localSpec({ ...APP, databases }))).toMatchObject({
    status: 200,
    body: { status: 'running' },
  });
  await agent.connect({ ...APP_LOGIN, database: 'second' });

  expect(await agent.request('POST', '/terminate?mode=immediate')).toMatchObject({ status: 200, body: { lsn: null } });
  expect(await agent.exited).toBe(0);
  expect(existsSync(join(agent.dataDir, 'postmaster.pid'))).toBe(false);
  expect(readdirSync(join(agent.directory, 'run'))).toEqual([]);

  await agent.restart();
  expect(await agent.sql('TABLE public.notes', { database: 'app' })).toEqual([{ author: 'app' }]);
  expect(await agent.sql('SHOW data_checksums')).toEqual([{ data_checksums: 'on' }]);
  expect(await agent.stop()).toBe(0);
});

test('an empty agent starts on its first /configure, and accounts for the time', async () => {
  const agent = await startAgent({ spec: null });
  expect((await agent.request('GET', '/readyz')).status).toBe(503);
  expect((await agent.request('GET', '/healthz')).status).toBe(200);
  expect(await agent.request('POST', '/restart')).toMatchObject({
    status: 412,
    body: { error: 'invalid compute status: empty' },
  });
  expect((await agent.configure({ cluster: {} })).status).toBe(400);
  expect((await agent.configure(localSpec(APP), { dryRun: true })).body.steps).toMatchObject([{ action: 'start' }]);
  expect(readdirSync(agent.dataDir)).toEqual([]);

  expect(await agent.configure(localSpec(APP))).toMatchObject({ status: 200, body: { status: 'running' } });
  expect((await agent.request('GET', '/readyz')).status).toBe(200);
  const { body: metrics } = await agent.request('GET', '/metrics.json');
  expect(Object.values(metrics).every(Number.isInteger)).toBe(true);
  expect(metrics.initdb_ms).toBeGreaterThan(0);
  expect(START_PHASES.reduce((sum, phase) => sum + metrics[phase], 0)).toBeLessThanOrEqual(
    metrics.total_startup_ms + 5,
  );
});

test('with a spec the first answer is init, and /terminate cancels the start', async () => {
  const agent = await startAgent({ spec: localSpec(APP), waitFor: null });
  const first = await waitUntil('it answers', () => agent.status());
  expect(['init', 'running']).toContain(first.status);

  expect((await agent.request('POST', '/terminate')).status).toBe(200);
  expect(await agent.status()).toMatchObject({ status: 'terminated' });
  expect((await agent.request('POST', '/terminate')).status).toBe(201);
  expect((await agent.configure(localSpec())).status).toBe(412);
  expect(agent.postgresProcesses).toEqual([]);

  // The signal cuts the 30 s of lingering short.
  await agent.restart();
  await agent.connect(APP_LOGIN);
});

test('a fast /terminate exits 0 after --linger, in the empty state too', async () => {
  const agent = await startAgent({ spec: null, args: ['--linger=0.2'] });
  expect((await agent.request('POST', '/terminate?mode=slow')).status).toBe(400);
  expect((await agent.request('POST', '/terminate?mode=fast')).status).toBe(200);
  expect(await agent.exited).toBe(0);
});
