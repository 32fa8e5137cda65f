import { once } from 'node:events';
import { createServer } from 'node:net';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const settings = { timezone: 'Pacific/Kiritimati', datestyle: 'SQL, DMY', autovacuum: 'off' };
const specWith = (rest = {}, cluster = {}) => localSpec({ ...APP, settings, ...cluster }, rest);
let agent: Agent;

beforeAll(async () => {
  agent = await startSharedAgent({ spec: specWith({ suspend_timeout_seconds: 2 }), env: { TZ: 'America/Anchorage' } });
});
afterAll(() => agent.dispose());

const activity = async () => (await agent.request('GET', '/activity')).body;
const lastActive = async () => Date.parse((await agent.status()).last_active);
const untilActivity = (what, holds) => waitUntil(what, async () => [await activity()].find(holds));
const untilAwakeFor = (kind) =>
  untilActivity(`${kind} is seen`, (now) => now.keeping_awake.some((cause) => cause.kind === kind));

test("the agent's own visits are not activity", async () => {
  const databases = [...APP.databases, { name: 'visited', owner: 'app', extensions: [{ name: 'hstore' }] }];
  expect((await agent.configure(specWith({ suspend_timeout_seconds: 2 }, { databases }))).status).toBe(200);
  const { idle_seconds: idleAfterVisit } = await activity();
  const later = await untilActivity('the statistics have come in', (now) => now.idle_seconds > idleAfterVisit + 2);
  expect(later).toMatchObject({ last_active: null, keeping_awake: [], sees_postgres: true, suspendable: true });
});

test('a connection shorter than one check counts, at the right time in any time zone', async () => {
  const before = Date.now();
  await (await agent.connect(APP_LOGIN)).end();
  const seen = await untilActivity('it is seen', (now) => now.last_active);
  expect(seen.last_active).toMatch(/Z$/);
  expect(Date.parse(seen.last_active)).toBeGreaterThanOrEqual(before);
  expect(Date.parse(seen.last_active)).toBeLessThanOrEqual(Date.now());
  expect(seen.last_active_cause.database).toBe('app');
});

test("a short session in the agent's own database counts, as the admin too", async () => {
  const before = await lastActive();
  await agent.sql('SELECT 1');
  const seen = await untilActivity(
    'it is seen',
    (now) => Date.parse(now.last_active) > before && now.last_active_cause.database === 'postgres',
  );
  expect(seen.suspendable).toBe(false);
});

test("a client with the agent's role and name does not pass for it", async () => {
  const [{ role }] = await agent.sql('SELECT current_user AS role');
  const host = agent.pidFile.socketDirectory;
  const client = await agent.connect({ host, user: role, application_name: 'compute_ctl:monitor' });
  await client.query('BEGIN');
  await expect
    .poll(async () => (await activity()).keeping_awake)
    .toEqual([{ kind: 'query', who: role, database: 'postgres' }]);
  await client.end();
  await untilActivity('it has gone', (now) => now.keeping_awake.length === 0);
});

test('an open transaction keeps the compute awake, and an idle connection does not', async () => {
  const client = await agent.connect({ ...APP_LOGIN, database: 'postgres' });
  await client.query('BEGIN');
  const busy = await untilActivity('it is seen', (now) => now.keeping_awake.length > 0);
  expect(busy).toMatchObject({
    keeping_awake: [{ kind: 'query', who: 'app', database: 'postgres' }],
    suspendable: false,
  });
  await waitUntil('last_active follows', async () => (await lastActive()) > Date.parse(busy.last_active));

  await client.query('COMMIT');
  await untilActivity('it is suspendable', (now) => now.suspendable);
  const { rows } = await client.query('SELECT clock_timestamp() AT TIME ZONE $1 > $2 AS later', [
    'UTC',
    busy.last_active,
  ]);
  expect(rows).toEqual([{ later: true }]);

  const askedAt = Date.now();
  await client.query('SELECT 1');
  await waitUntil('the finished query is seen', async () => (await lastActive()) >= askedAt);
  const seen = await lastActive();
  await client.end();
  await untilActivity('it is suspendable again', (now) => now.suspendable);
  expect(await lastActive()).toBeGreaterThanOrEqual(seen);
});

test('a walsender is activity, unless it is the walproposer', async () => {
  const roles = [{ ...APP.roles[0], options: [{ name: 'REPLICATION' }] }];
  await agent.configure(specWith({ suspend_timeout_seconds: 1 }, { roles }));
  const connect = (application_name) => agent.connect({ ...APP_LOGIN, replication: 'true', application_name });
  const clients = [await connect('walproposer'), await connect('standby-1')];
  const seen = await untilActivity('it is seen', (now) => now.keeping_awake.length > 0);
  expect(seen.keeping_awake).toMatchObject([{ kind: 'walsender', who: 'standby-1' }]);
  for (const client of clients) await client.end();
});

test('a subscription worker is activity', async () => {
  const silentPublisher = createServer((socket) => socket.on('error', () => undefined).resume());
  await once(silentPublisher.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void silentPublisher.close());
  const connection = `host=127.0.0.1 port=${silentPublisher.address().port}`;
  await agent.sql(`CREATE SUBSCRIPTION feed CONNECTION '${connection}' PUBLICATION everything WITH (connect = false)`);
  await agent.sql('ALTER SUBSCRIPTION feed ENABLE');
  expect(await untilAwakeFor('subscription')).toMatchObject({ suspendable: false });
  await agent.sql('ALTER SUBSCRIPTION feed DISABLE; ALTER SUBSCRIPTION feed SET (slot_name = NONE)');
  await agent.sql('DROP SUBSCRIPTION feed');
});

test('an autovacuum worker is activity', async () => {
  const slowly = 'autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1';
  await agent.sql(`CREATE TABLE public.dusty WITH (${slowly}) AS SELECT generate_series(1, 100000)`);
  await agent.configure(specWith({}, { settings: { ...settings, autovacuum: 'on', autovacuum_naptime: 1 } }));
  expect(await untilAwakeFor('autovacuum')).toMatchObject({ suspendable: false });
  await agent.configure(specWith({ suspend_timeout_seconds: 1 }));
  await agent.sql('DROP TABLE public.dusty');
});

test('a compute that the monitor cannot see is not suspendable, and the monitor comes back', async () => {
  const [{ pid }] = await agent.sql(`SELECT pid FROM pg_stat_activity WHERE application_name = 'compute_ctl:monitor'`);
  await untilActivity('it is suspendable', (now) => now.suspendable);
  const postmaster = agent.pidFile.pid;
  process.kill(postmaster, 'SIGSTOP');
  try {
    process.kill(pid, 'SIGTERM');
    expect(await untilActivity('it is blind', (now) => !now.sees_postgres)).toMatchObject({ suspendable: false });
    await expect.poll(async () => (await agent.request('GET', '/readyz')).status).toBe(503);
  } finally {
    process.kill(postmaster, 'SIGCONT');
  }
  await untilActivity('it sees again', (now) => now.sees_postgres && now.suspendable);
});

test('/events tells of states and of suspendability, and ends with the compute', async () => {
  const response = await fetch(`${agent.url}/events`, { headers: { authorization: `Bearer ${agent.token}` } });
  expect(response.headers.get('content-type')).toContain('text/event-stream');
  await agent.configure(specWith({ suspend_timeout_seconds: -1 }));
  expect(await activity()).toMatchObject({ suspend_timeout_seconds: -1, suspendable: false });
  await agent.request('POST', '/terminate');

  const events = [...(await response.text()).matchAll(/event: (\w+)\ndata: (.*)\n\n/g)];
  const of = (kind) => events.filter(([, name]) => name === kind).map(([, , data]) => JSON.parse(data));
  expect(of('status').map(({ status }) => status)).toEqual([
    'running',
    'configuration',
    'running',
    'termination_pending_fast',
    'terminated',
  ]);
  expect(of('activity').map(({ suspendable }) => suspendable)).toEqual([true, false]);
});
