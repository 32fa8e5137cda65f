import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { parseLsn } from '../../src/spec/lsn.ts';
import { untilSuspendable } from '../activity/watching.ts';
import { Random } from '../faults/random.ts';
import { Writer } from '../faults/writer.ts';
import { addNote, expectToFollow, flushedLsn, notesOf, valueOf } from '../replication/source.ts';
import { followGuide, neonEndpoint } from '../manual/recipe.ts';
import { startAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { RealNeon } from './cluster.ts';
import { neonPostgres } from './installation.ts';

let neon: RealNeon;
const WITH_APP = { cluster: APP, skip_pg_catalog_updates: false };
const specNow = async (rest = {}) => neon.spec({ pageserver: await neon.attached(), ...rest });
const compute = async (rest = {}) => startAgent({ pgbin: neonPostgres, spec: await specNow(rest) });

beforeAll(async () => {
  neon = await RealNeon.start({ pageservers: 2, safekeepers: 3, leaseLength: '4s' });
  return () => neon.stop();
});

test('a primary keeps its rows across a termination and a suspension, and gives its final LSN', async () => {
  const primary = await compute({ ...WITH_APP, suspend_timeout_seconds: 1 });
  await primary.sql('CREATE TABLE notes (id int PRIMARY KEY)');
  const notes = [await addNote(primary)];
  await (await primary.connect(APP_LOGIN)).query('CREATE TABLE mine ()');
  await untilSuspendable(primary);
  const written = await flushedLsn(primary);
  const suspended = await waitUntil(
    'it is suspended',
    async () => (await primary.request('POST', '/suspend')).body.lsn,
  );
  expect(parseLsn(suspended)).toBeGreaterThanOrEqual(parseLsn(written));
  expect((await primary.request('POST', '/resume')).status).toBe(200);
  notes.push(await addNote(primary));
  const { body } = await primary.request('POST', '/terminate?mode=immediate');
  expect(parseLsn(body.lsn)).toBeGreaterThan(parseLsn(suspended));
  await primary.exited;
  expect(await notesOf(await primary.restart())).toEqual(notes);
  expect((await primary.configure(primary.wish.spec, { dryRun: true })).body.steps).toEqual([]);
});

test('a replica follows, and is promoted with every row', async () => {
  const [primary, replica] = [await compute(), await compute({ mode: 'Replica' })];
  await expectToFollow(replica, primary);
  await addNote(primary);
  const notes = await notesOf(primary);
  const { lsn } = (await primary.request('POST', '/terminate?mode=immediate')).body;
  await replica.request('POST', '/lfc/prewarm');
  await waitUntil(
    'the prewarm is over',
    async () => !/prewarming|not_prewarmed/.test((await replica.request('GET', '/lfc/prewarm')).body.status),
  );
  const answer = await replica.request('POST', '/promote', {
    spec: withPort(await specNow(), replica.pgPort),
    wal_flush_lsn: lsn,
  });
  expect(answer.body).toMatchObject({ status: 'completed' });
  notes.push(await addNote(replica));
  await replica.stop();
  expect(await notesOf(await compute())).toEqual(notes);
});

test("a static compute's lease outlasts garbage collection", async () => {
  const primary = await compute();
  await primary.sql('CREATE TABLE ages AS SELECT 0 AS age, n FROM generate_series(1, 50000) n');
  const lsn = await flushedLsn(primary);
  const reader = await compute({ mode: { Static: lsn } });
  const [{ http }, timeline] = [await neon.attached(), `/v1/tenant/${neon.tenantId}/timeline/${neon.timelineId}`];
  const leaseEnd = async () => (await reader.status()).lease.valid_until;
  for (let age = 1; age <= 3; age++) {
    const before = await waitUntil('there is a lease', leaseEnd);
    await primary.sql(`UPDATE ages SET age = ${age}`);
    await waitUntil('that lease would have ended', () => Date.now() > Date.parse(before));
    await neon.ask(http, 'PUT', `${timeline}/checkpoint?force_image_layer_creation=true&force_repartition=true`);
    await neon.ask(http, 'PUT', `${timeline}/do_gc`, { gc_horizon: 0 });
  }
  expect(parseLsn((await neon.ask(http, 'GET', timeline)).applied_gc_cutoff_lsn)).toBeGreaterThan(parseLsn(lsn));
  expect(await reader.sql('SELECT age, count(*)::int FROM ages GROUP BY age')).toEqual([{ age: 0, count: 50000 }]);
  expect((await reader.status()).lease.state).toBe('held');
});

test('a primary moves to another pageserver while the old one is down', async () => {
  const primary = await compute();
  const [notes, old] = [await notesOf(primary), await neon.attached()];
  const next = neon.pageservers.find((each) => each !== old);
  await neon.ask(neon.controllerPort, 'PUT', `/control/v1/tenant/${neon.tenantId}/migrate`, {
    node_id: next.id,
    migration_config: { prewarm: false, override_scheduler: true },
  });
  await neon.local('pageserver', 'stop', `--id=${old.id}`, '-m', 'immediate');
  onTestFinished(() => neon.local('pageserver', 'start', `--id=${old.id}`));
  const stuck = valueOf(primary, 'SELECT count(*)::int FROM ages');
  expect((await primary.configure(neon.spec({ pageserver: next }))).body).toMatchObject({
    status: 'running',
    error: null,
  });
  expect([await stuck, await notesOf(primary)]).toEqual([50000, notes]);
});

test('every acknowledged row outlives random kills of the agent, Postgres and each server', async () => {
  const [random, writer] = [new Random(Number(process.env.SEED ?? 1)), new Writer()];
  const primary = await compute(WITH_APP);
  onTestFinished(() => writer.stop());
  const { id: pageserver } = await neon.attached();
  const victims = {
    agent: () => primary.kill().then(() => primary.restart()),
    postgres: async () => (process.kill(primary.pidFile.pid, 'SIGKILL'), await primary.exited, primary.restart()),
    pageserver: () => neon.killAndStart(`pageserver_${pageserver}`, 'pageserver', `--id=${pageserver}`),
    controller: () => neon.killAndStart('storage_controller_1', 'storage_controller'),
    broker: () => neon.killAndStart('.', 'storage_broker'),
    ...Object.fromEntries(
      neon.safekeepers.map(({ id }) => [
        `safekeeper ${id}`,
        () => neon.killAndStart(`safekeepers/sk${id}`, 'safekeeper', `${id}`),
      ]),
    ),
  };
  await writer.writeTo(primary.pgPort);
  for (const victim of random.shuffled([
    ...Object.keys(victims),
    ...Object.keys(victims),
    'agent',
    'postgres',
    'agent',
    'postgres',
  ])) {
    await writer.awaitProgress();
    await random.moment(500);
    await victims[victim]();
  }
  await writer.awaitProgress();
  await writer.stop();
  await victims.agent();
  const found = new Set((await primary.sql('SELECT id FROM public.written', { database: 'app' })).map(({ id }) => id));
  expect(writer.acknowledged.filter((id) => !found.has(id))).toEqual([]);
  console.log(`${writer.acknowledged.length} acknowledged rows found again`);
});

test('the guide to replacing compute_ctl runs as written', async () => {
  await followGuide('replace-compute-ctl.md', neonEndpoint(await specNow(), neonPostgres));
});
