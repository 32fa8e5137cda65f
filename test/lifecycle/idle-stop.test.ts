import { once } from 'node:events';
import { connect } from 'node:net';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { AgentClient } from '../../src/index.ts';
import { activityOf, EXPORTER, EXPORTER_LOGIN, untilSuspendable } from '../activity/watching.ts';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const spec = localSpec(
  { ...APP, roles: [...APP.roles, EXPORTER], settings: { autovacuum: 'off' } },
  { suspend_timeout_seconds: 1, activity: { ignore_roles: ['exporter'] } },
);
let agent: Agent;
let api: AgentClient;

beforeAll(async () => {
  agent = await startSharedAgent({ spec });
  api = new AgentClient({ url: agent.url, token: agent.token });
});
afterAll(() => agent.dispose());

test('a transaction that no check has seen yet gets a 409, and goes on', async () => {
  await untilSuspendable(agent);
  const client = await agent.connect(APP_LOGIN);
  await client.query('BEGIN; CREATE TABLE kept AS SELECT 1 AS n');
  const refusal = {
    status: 409,
    message: 'the compute is not suspendable: it is kept awake by query of app in app',
    activity: { suspendable: false, keeping_awake: [{ kind: 'query', who: 'app', database: 'app' }] },
  };
  await expect(api.suspend()).rejects.toMatchObject(refusal);
  await expect(api.terminateIfIdle()).rejects.toMatchObject(refusal);
  await client.query('COMMIT');
  await expect(api.suspend()).rejects.toThrow('idle for 0 s, and suspend_timeout_seconds is 1');
  await client.end();
});

test('an ignored role is not cut off in a transaction, a pipeline or an answer', async () => {
  const [inTransaction, inPipeline, slowReader] = await Promise.all([1, 2, 3].map(() => agent.connect(EXPORTER_LOGIN)));
  await inTransaction.query('BEGIN');
  inPipeline.connection.parse({ text: 'SELECT 1' });
  inPipeline.connection.flush();
  await once(inPipeline.connection, 'parseComplete');
  slowReader.connection.stream.pause();
  const answer = slowReader.query(`SELECT repeat('x', 20000000) AS long`);

  await untilSuspendable(agent);
  const { activity } = await api.suspend().catch((error) => error);
  expect(activity.keeping_awake).toEqual(Array(3).fill({ kind: 'query', who: 'exporter', database: 'app' }));

  slowReader.connection.stream.resume();
  expect((await answer).rows[0].long).toHaveLength(20_000_000);
  expect((await inTransaction.query('COMMIT')).command).toBe('COMMIT');
  inPipeline.connection.sync();
  await once(inPipeline.connection, 'readyForQuery');
});

test('idle and half-made connections end, the stop is clean, and the time asleep is no downtime', async () => {
  const idle = await agent.connect(EXPORTER_LOGIN);
  const silent = connect(agent.pgPort, '127.0.0.1').on('error', () => undefined);
  await once(silent.resume(), 'connect');
  const lost = once(idle, 'error');
  const { last_active } = await untilSuspendable(agent);

  expect(await api.suspend()).toMatchObject({ status: 'suspended', lsn: null, last_active });
  expect((await lost)[0].code).toBe('57P01');
  await waitUntil('the silent client is let go', () => silent.closed);
  expect(agent.postgresProcesses).toEqual([]);
  expect(await activityOf(agent)).toMatchObject({ suspendable: false, keeping_awake: [] });
  expect((await agent.request('GET', '/primary')).status).toBe(503);

  const answers = await Promise.all([api.resume(), api.resume()]);
  expect(answers.map(({ status }) => status)).toEqual(['running', 'running']);
  expect(await activityOf(agent)).toMatchObject({ suspendable: false, last_active });
  expect(await agent.sql('TABLE kept', { database: 'app' })).toEqual([{ n: 1 }]);
  expect(agent.output).not.toMatch(/not properly shut down|cannot see Postgres/);
  const metrics = (await agent.request('GET', '/metrics')).body;
  expect(metrics).toContain('compute_agent_idle_stops_total{outcome="stopped"} 1\n');
  expect(metrics).toContain('compute_agent_resumes_total{outcome="resumed"} 1\n');
  expect(metrics).toContain('compute_pg_downtime_ms_total 0\n');
});

test('/terminate?if_idle=true terminates an idle compute', async () => {
  await untilSuspendable(agent);
  expect(await api.terminateIfIdle('immediate')).toEqual({ lsn: null });
  expect(await agent.exited).toBe(0);
  expect(agent.postgresProcesses).toEqual([]);
});
