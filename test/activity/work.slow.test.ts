import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { scratchDirectory, testPostgres } from '../support/machine.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import {
  activityOf,
  expectUnnoticed,
  EXPORTER,
  EXPORTER_LOGIN,
  noticed,
  untilActivity,
  untilBusy,
  untilSuspendable,
} from './watching.ts';

const major = await testPostgres.majorVersion();

function specWith(activity = {}, settings = {}) {
  const cluster = {
    roles: [{ ...APP.roles[0], options: [{ name: 'SUPERUSER' }] }, EXPORTER],
    databases: [...APP.databases, { name: 'health', owner: 'exporter' }],
    settings: { autovacuum: 'off', max_prepared_transactions: 1, ...settings },
  };
  return localSpec(cluster, { suspend_timeout_seconds: 1, activity });
}

describe('on stock Postgres', () => {
  let agent: Agent;
  beforeAll(async () => void (agent = await startSharedAgent({ spec: specWith() })));
  afterAll(() => agent.dispose());

  const configure = async (...parts) => expect((await agent.configure(specWith(...parts))).status).toBe(200);
  async function connect(login: object) {
    const client = await agent.connect(login);
    onTestFinished(() => client.end());
    return client;
  }
  async function visit(login: object, sql = 'SELECT 1') {
    const client = await agent.connect(login);
    await client.query(sql).finally(() => client.end());
  }

  test.each([
    ['role', { ignore_roles: ['exporter'] }],
    ['application', { ignore_applications: ['scraper'] }],
  ])('an exporter is ignored by its %s, and hides no short session beside it', async (_, activity) => {
    await configure(activity);
    await untilSuspendable(agent);
    let exporter;
    await expectUnnoticed(agent, async () => {
      exporter ??= await connect({ ...EXPORTER_LOGIN, application_name: 'scraper' });
      await exporter.query('SELECT pg_sleep(0.05)');
    });
    expect((await noticed(agent, () => visit(APP_LOGIN))).last_active_cause).toMatchObject({ database: 'app' });
  });

  test('work counts as soon as /configure has answered that its role is no longer ignored', async () => {
    await configure({ ignore_roles: ['exporter'] });
    await (await connect(EXPORTER_LOGIN)).query('BEGIN');
    await untilSuspendable(agent);
    await configure();
    expect(await activityOf(agent)).toMatchObject({ suspendable: false, keeping_awake: [{ who: 'exporter' }] });
  });

  test('the monitor gives up a backend that does not answer, and takes another', async () => {
    const monitors = "SELECT pid FROM pg_stat_activity WHERE application_name = 'compute_ctl:monitor'";
    const { pid } = await waitUntil('it has connected', async () => (await agent.sql(monitors))[0]);
    await untilSuspendable(agent);
    process.kill(pid, 'SIGSTOP');
    try {
      await waitUntil('it gives up', () => agent.output.includes('a query to Postgres timed out after 5 s'));
      await untilActivity(agent, 'it sees again', (now) => now.sees_postgres);
    } finally {
      process.kill(pid, 'SIGCONT');
    }
  });

  test('a health check that connects anew is ignored in a database of its own, and only there', async () => {
    await configure({ ignore_roles: ['exporter'], ignore_databases: ['health'] });
    await expectUnnoticed(agent, () => visit({ ...EXPORTER_LOGIN, database: 'health' }));
    const before = await activityOf(agent);
    // A check may catch any one of them while it is connected, and then knows whose it is.
    const after = await waitUntil('one is noticed', async () => {
      await visit(EXPORTER_LOGIN);
      return [await activityOf(agent)].find((now) => now.last_active !== before.last_active);
    });
    expect(after.last_active_cause).toEqual({ kind: 'session', who: null, database: 'app' });
    await configure();
  });

  test.each(['app', 'postgres'])('a last statement just before leaving %s counts', async (database) => {
    const client = await agent.connect({ ...APP_LOGIN, database });
    await untilActivity(agent, 'it is seen', (now) => !now.suspendable);
    const seen = await noticed(agent, () => client.query('SELECT 1').then(() => client.end()));
    expect(seen.last_active_cause).toMatchObject({ database });
  });

  test('a reset of the statistics counts once, and short sessions count after it', async () => {
    const seen = await noticed(agent, () => visit(APP_LOGIN, 'SELECT pg_stat_reset()'));
    expect(seen.last_active_cause).toMatchObject({ database: 'app' });
    expect((await noticed(agent, () => visit(APP_LOGIN))).last_active_cause).toMatchObject({ database: 'app' });
  });

  test('with tracking off, any open session keeps the compute awake, and short ones count', async () => {
    await configure({}, { track_activities: 'off', track_counts: 'off' });
    expect((await noticed(agent, () => visit(APP_LOGIN))).last_active_cause).toMatchObject({ database: 'app' });
    const client = await agent.connect(APP_LOGIN);
    expect((await untilBusy(agent)).keeping_awake).toEqual([
      { kind: 'session', who: 'app', database: 'app', detail: 'track_activities is off' },
    ]);
    await client.end();
    await untilSuspendable(agent);
    expect((await agent.request('POST', '/suspend')).status).toBe(200);
    await agent.request('POST', '/resume');
    await configure();
  });

  test('a prepared transaction keeps nothing awake, and is there after a suspension', async () => {
    await noticed(agent, () => visit(APP_LOGIN, `BEGIN; CREATE TABLE promised AS SELECT 7 n; PREPARE TRANSACTION 'p'`));
    await untilSuspendable(agent);
    expect((await agent.request('POST', '/suspend')).status).toBe(200);
    await agent.request('POST', '/resume');
    await visit(APP_LOGIN, `COMMIT PREPARED 'p'`);
    expect(await agent.sql('TABLE promised', { database: 'app' })).toEqual([{ n: 7 }]);
  });

  test('a backup that an idle session has begun keeps the compute awake', async () => {
    const client = await connect(APP_LOGIN);
    await client.query(major < 15 ? `SELECT pg_start_backup('b', true, false)` : `SELECT pg_backup_start('b', true)`);
    const inBackup = { kind: 'session', who: 'app', database: 'app', detail: 'base backup' };
    await expect.poll(async () => (await activityOf(agent)).keeping_awake).toEqual([inBackup]);
  });

  test.runIf(major < 15)('so does an exclusive backup, which has no session', async () => {
    await visit(APP_LOGIN, `SELECT pg_start_backup('b', true)`);
    const inBackup = { kind: 'session', who: null, database: null, detail: 'base backup' };
    await expect.poll(async () => (await activityOf(agent)).keeping_awake).toEqual([inBackup]);
    await visit(APP_LOGIN, 'SELECT pg_stop_backup()');
  });

  test.runIf(available('pg_basebackup', testPostgres.program('pg_basebackup')))(
    'ignore_replication ignores a stream of WAL, but not a base backup',
    async () => {
      await configure({ ignore_replication: true });
      const run = (name: string, ...args: string[]) => {
        const login = ['-h', '127.0.0.1', '-p', `${agent.pgPort}`, '-U', 'app', '-D', scratchDirectory()];
        const child = spawn(testPostgres.program(name), [...login, ...args], { env: { PGPASSWORD: 'app-password' } });
        onTestFinished(() => void child.kill('SIGKILL'));
        return child;
      };
      run('pg_receivewal', '--no-loop');
      await expect.poll(() => agent.sql('SELECT state FROM pg_stat_replication')).toEqual([{ state: 'streaming' }]);
      const backup = run('pg_basebackup', '--checkpoint=fast', '--wal-method=none', '--max-rate=1M');
      const inBackup = { kind: 'walsender', who: 'pg_basebackup', database: null, detail: 'base backup' };
      await expect.poll(async () => (await activityOf(agent)).keeping_awake).toEqual([inBackup]);
      backup.kill('SIGKILL');
      await untilSuspendable(agent);
      expect((await agent.request('POST', '/suspend')).status).toBe(200);
      await agent.request('POST', '/resume');
    },
  );

  test.runIf(testPostgres.program('pg_dump'))("the agent's pg_dump is not activity", async () => {
    const dump = async () => expect((await agent.request('GET', '/database_schema?database=app')).status).toBe(200);
    await expectUnnoticed(agent, dump);
  });
});

const hasCron = existsSync(`/usr/lib/postgresql/${major}/lib/pg_cron.so`) && !process.env.TEST_PGBIN;

test.runIf(available('pg_cron', hasCron))("pg_cron's launcher keeps nothing awake, and its job does", async () => {
  const settings = { shared_preload_libraries: 'pg_cron', 'cron.use_background_workers': 'on' };
  const agent = await startAgent({ spec: specWith({}, settings) });
  await agent.sql(`CREATE EXTENSION pg_cron; SELECT cron.schedule('@reboot', 'SELECT pg_sleep(600)')`);
  await agent.request('POST', '/restart');
  const job = expect.objectContaining({ kind: 'query', database: 'postgres', detail: 'pg_cron' });
  await expect.poll(async () => (await activityOf(agent)).keeping_awake).toEqual([job]);
  expect((await agent.request('POST', '/suspend')).status).toBe(409);

  await agent.sql(
    `DELETE FROM cron.job; SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE backend_type = 'pg_cron'`,
  );
  expect(await agent.sql(`SELECT FROM pg_stat_activity WHERE backend_type = 'pg_cron launcher'`)).toHaveLength(1);
  await untilSuspendable(agent);
  expect((await agent.request('POST', '/suspend')).status).toBe(200);
});

test('jumps of the wall clock neither shorten nor lengthen the wait', async () => {
  const preload = join(scratchDirectory(), 'jumping-clock.cjs');
  writeFileSync(
    preload,
    `const [now, jumps] = [Date.now, [3600e3, -3600e3]];
    let offset = 0;
    Date.now = () => now() + offset;
    process.on('SIGUSR2', () => console.log('the clock is off by', (offset = jumps.shift())));`,
  );
  const spec = (seconds: number) => ({ ...specWith(), suspend_timeout_seconds: seconds });
  const agent = await startAgent({ spec: spec(600), env: { NODE_OPTIONS: `--require ${preload}` } });
  const jump = async (offset: number) => {
    agent.child.kill('SIGUSR2');
    await waitUntil('the clock has jumped', () => agent.output.includes(`the clock is off by ${offset}`));
  };

  await jump(3600e3);
  expect((await activityOf(agent)).idle_seconds).toBeLessThan(600);
  expect((await agent.request('POST', '/suspend')).status).toBe(409);
  const client = await agent.connect(APP_LOGIN);
  await client.query('BEGIN');
  const ahead = await untilBusy(agent);
  expect(Date.parse(ahead.last_active)).toBeGreaterThan(Date.now() + 3000e3);

  await jump(-3600e3);
  await client.query('COMMIT');
  await agent.configure(spec(1));
  await untilSuspendable(agent);
  await client.query('SELECT 1');
  const refusal = await agent.request('POST', '/suspend');
  expect(refusal.status).toBe(409);
  expect(refusal.body.last_active >= ahead.last_active).toBe(true);
});

test("on Neon storage the admin's sessions are not activity, but are not cut off either", async () => {
  const neon = await neonForTest({ seed: [] });
  const roles = [{ name: 'app', encrypted_password: null }];
  const spec = neon.spec({ suspend_timeout_seconds: 1, cluster: { roles, settings: { autovacuum: 'off' } } });
  const agent = await startAgent({ pgbin: neon.pgbin, spec });
  await expectUnnoticed(agent, () => agent.sql('SELECT pg_sleep(0.05)'));

  const monitoring = await agent.connect({ user: 'cloud_admin' });
  await monitoring.query('BEGIN');
  expect(await agent.request('POST', '/suspend')).toMatchObject({
    status: 409,
    body: { last_active: null, keeping_awake: [{ who: 'cloud_admin' }] },
  });
  await monitoring.query('COMMIT');

  neon.build.setSyncLsn('1/ABCDEF0');
  const ended = once(monitoring, 'error');
  expect((await agent.request('POST', '/suspend')).body).toMatchObject({ status: 'suspended', lsn: '1/ABCDEF0' });
  await ended;
  expect((await agent.request('POST', '/resume')).body).toMatchObject({ status: 'running', last_active: null });
});
