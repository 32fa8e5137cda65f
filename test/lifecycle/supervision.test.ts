import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { childrenOf, describeProcess } from '../../src/system/processes.ts';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const plain = { spec: localSpec(APP), args: [] };
let agent: Agent;
let written = 0;

beforeAll(async () => {
  agent = await startSharedAgent(plain);
  await agent.sql('CREATE TABLE public.rows (id int)');
});
afterAll(() => agent.dispose());

async function runAndWrite(changes = {}) {
  await agent.restart({ ...plain, ...changes });
  await agent.sql('INSERT INTO public.rows VALUES ($1)', { values: [++written] });
}

async function expectEveryRow() {
  expect(await agent.sql('SELECT count(*)::int FROM public.rows')).toEqual([{ count: written }]);
}

test.each(['SIGINT', 'SIGTERM', 'SIGHUP'] as const)('%s stops Postgres cleanly and exits 0', async (signal) => {
  await runAndWrite();
  await agent.connect(APP_LOGIN);
  agent.child.kill(signal);
  agent.child.kill(signal);
  expect(await agent.exited).toBe(0);
  expect(agent.output).toContain('database system is shut down');
  expect(agent.postgresProcesses).toEqual([]);
});

test('after kill -9 of the agent, the next one stops the orphan cleanly and starts again', async () => {
  await runAndWrite();
  const orphan = agent.pidFile.pid;
  await agent.kill();
  expect(describeProcess(orphan)).toBeDefined();

  await agent.restart();
  expect(describeProcess(orphan)).toBeUndefined();
  expect(agent.output).not.toContain('automatic recovery');
  await expectEveryRow();
});

test('after kill -9 of the postmaster the agent exits 1, leaves no backend, and loses no row', async () => {
  await runAndWrite();
  const busy = await agent.connect(APP_LOGIN);
  busy.query('SELECT count(*) FROM (SELECT generate_series(1, 1e12::bigint)) numbers').catch(() => undefined);
  await waitUntil('the query runs', async () => (await agent.request('GET', '/activity')).body.keeping_awake.length);
  process.kill(agent.pidFile.pid, 'SIGKILL');
  expect(await agent.exited).toBe(1);
  expect(agent.postgresProcesses).toEqual([]);

  await agent.restart();
  await expectEveryRow();
});

test('a postmaster that is shut down from outside is a normal termination', async () => {
  await runAndWrite();
  process.kill(agent.pidFile.pid, 'SIGINT');
  expect(await agent.exited).toBe(0);
  const states = agent.records.flatMap(({ status }) => status ?? []);
  expect(states.slice(-3)).toEqual(['running', 'termination_pending_immediate', 'terminated']);
});

test('a stop that Postgres ignores is made harsher after --stop-timeout', async () => {
  await runAndWrite({ args: ['--stop-timeout=0.3'] });
  const client = await agent.connect(APP_LOGIN);
  process.kill(client.processID, 'SIGSTOP');
  expect(await agent.stop()).toBe(0);
  expect(agent.output).toContain('asking for an immediate shutdown');
  expect(agent.postgresProcesses).toEqual([]);
  await agent.restart(plain);
  await expectEveryRow();
});

test('a pid file that names an unrelated process harms neither that process nor the start', async () => {
  await agent.stop();
  const bystander = spawn('sleep', ['600']);
  onTestFinished(() => void bystander.kill());
  writeFileSync(join(agent.dataDir, 'postmaster.pid'), `${bystander.pid}\n${agent.dataDir}\n1\n5432\n\n\n\nready\n`);
  await agent.restart(plain);
  expect(describeProcess(bystander.pid)).toBeDefined();
});

test('a second agent on the directory is refused and disturbs nothing', async () => {
  await runAndWrite();
  const { pid } = agent.pidFile;
  const second = await startAgent({ ...plain, dataDir: agent.dataDir, waitFor: null });
  expect(await second.exited).toBe(1);
  expect(second.output).toContain('another agent is using the data directory');
  expect(childrenOf(agent.child.pid).map((child) => child.pid)).toEqual([pid]);
  await expectEveryRow();
});

test("a failed start shows Postgres's own reason, lingers, and exits 1", async () => {
  const spec = localSpec({ settings: { shared_preload_libraries: 'no_such_library' } });
  await agent.restart({ spec, args: ['--linger=2'], waitFor: null });
  const status = await agent.waitForState('failed');
  expect(status.error).toMatch(/could not access file "no_such_library"/);
  expect(await agent.exited).toBe(1);
});

test("Postgres's port in use fails the start by name, and a signal then exits 0", async () => {
  await agent.stop();
  const squatter = createServer().listen(agent.pgPort, '127.0.0.1');
  onTestFinished(() => void squatter.close());
  await once(squatter, 'listening');
  await agent.restart({
    spec: localSpec({ settings: { listen_addresses: '127.0.0.1' } }),
    args: [],
    waitFor: 'failed',
  });
  expect((await agent.status()).error).toMatch(/Address already in use/);
  expect(await agent.stop()).toBe(0);
});

test("the API's port in use ends the agent before Postgres starts", async () => {
  await agent.stop();
  const squatter = createServer().listen(agent.httpPort, '127.0.0.1');
  onTestFinished(() => void squatter.close());
  await once(squatter, 'listening');
  await agent.restart({ ...plain, waitFor: null });
  expect(await agent.exited).toBe(1);
  expect(agent.output).toContain(`${agent.httpPort} is in use`);
  expect(existsSync(join(agent.dataDir, 'postmaster.pid'))).toBe(false);
});

test('a record of several lines is one record in the log', async () => {
  await runAndWrite();
  const client = await agent.connect(APP_LOGIN);
  const statement = `DO $$ BEGIN RAISE E'first\\nsecond' USING DETAIL = 'third', HINT = 'fourth'; END $$`;
  await expect(client.query(statement)).rejects.toThrow('first');
  const record = await waitUntil('it is logged', () => agent.records.find(({ severity }) => severity === 'ERROR'));
  expect(record).toMatchObject({
    source: 'postgres',
    msg: expect.stringMatching(/first\n.*second\n.*third\n.*fourth/s),
  });
});

test.each(['unread', 'closed'])(
  'standard output that is %s stops nothing while Postgres floods its log',
  async (how) => {
    await runAndWrite();
    if (how === 'unread') agent.child.stdout.pause();
    else agent.child.stdout.destroy();
    await agent.sql(`DO $$ BEGIN FOR i IN 1..10000 LOOP RAISE LOG '%', repeat('x', 1000); END LOOP; END $$`);
    expect(await agent.status()).toMatchObject({ status: 'running' });
    agent.child.kill('SIGTERM');
    expect(await once(agent.child, 'exit')).toEqual([0, null]);
    agent.child.stdout.destroy();
  },
);
