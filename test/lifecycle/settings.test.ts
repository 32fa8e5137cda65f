import { readdirSync } from 'node:fs';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { type Agent, startSharedAgent } from '../support/agent.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const PRELOAD = { shared_preload_libraries: 'pg_stat_statements' };
const specWith = (settings = {}, cluster = {}) =>
  localSpec({ ...APP, settings: { ...PRELOAD, ...settings }, ...cluster });
let agent: Agent;

beforeAll(async () => {
  agent = await startSharedAgent({ spec: specWith() });
});
beforeEach(async () => {
  await agent.sql('ALTER SYSTEM RESET ALL');
  expect((await agent.configure(specWith())).status).toBe(200);
});
afterAll(() => agent.dispose());

const show = async (name) => (await agent.sql('SELECT current_setting($1) AS value', { values: [name] }))[0].value;

test('a setting is in force when /configure returns, and goes when the spec drops it', async () => {
  for (const megabytes of [5, 6, 7, 8, 9]) {
    await agent.configure(specWith({ work_mem: `${megabytes}MB` }));
    expect(await show('work_mem')).toBe(`${megabytes}MB`);
  }
  await agent.configure(specWith());
  expect(await show('work_mem')).toBe('4MB');
});

test('settings outrank postgresql_conf, and no value can add a line', async () => {
  const note = `it's\nwork_mem = '1GB'\\`;
  await agent.configure(
    specWith({ 'app.note': note, temp_buffers: '2MB' }, { postgresql_conf: "temp_buffers = 1MB\nwork_mem '3MB'" }),
  );
  expect([await show('app.note'), await show('temp_buffers'), await show('work_mem')]).toEqual([note, '2MB', '3MB']);
});

test('a dry run shows the changes, masks secrets, and changes nothing', async () => {
  const before = agent.readDataFile('postgresql.conf');
  const { body } = await agent.configure(specWith({ work_mem: '9MB', max_connections: 55, 'app.token': 'hush-hush' }), {
    dryRun: true,
  });
  expect(body.steps).toMatchObject([{ action: 'reload', target: 'postgresql.conf' }]);
  expect(body.settings).toEqual([
    { name: 'work_mem', from: null, to: '9MB', needs_restart: false },
    { name: 'max_connections', from: null, to: '55', needs_restart: true },
    { name: 'app.token', from: null, to: '********', needs_restart: false },
  ]);
  expect(agent.readDataFile('postgresql.conf')).toBe(before);
  expect((await agent.configure(specWith(), { dryRun: true })).body).toEqual({ steps: [], settings: [], warnings: [] });
  expect((await agent.request('POST', '/configure?dryrun=true', agent.configText())).status).toBe(400);
});

test.each([
  ['an unknown setting', specWith({ work_men: '1MB' }), /unrecognized configuration parameter "work_men"/],
  ['a bad value', specWith({ work_mem: 'lots' }), /invalid value for parameter "work_mem"/],
  ['a value out of range', specWith({ max_connections: 0 }), /outside the valid range/],
  ["a bad value for an extension's setting", specWith({ 'pg_stat_statements.track': 'x' }), /pg_stat_statements.track/],
  ['a bad pg_hba rule', specWith({}, { pg_hba: ['host all all 10.0.0.0/8 telepathy'] }), /pg_hba.*telepathy/],
  [
    'another storage kind',
    { ...specWith(), storage: { kind: 'archive', url: '/x.tar' } },
    /storage.kind: cannot change/,
  ],
])('%s is refused, and nothing changes', async (_, spec, reason) => {
  const files = () => [
    readdirSync(agent.dataDir),
    ...['postgresql.conf', 'pg_hba.conf'].map((name) => agent.readDataFile(name)),
  ];
  const before = files();
  const roles = [...APP.roles, { name: 'never' }];
  const answer = await agent.configure({ ...spec, cluster: { ...spec.cluster, roles } });
  expect(answer).toMatchObject({ status: 400, body: { error: expect.stringMatching(reason) } });
  expect(files()).toEqual(before);
  expect(await agent.sql(`SELECT FROM pg_roles WHERE rolname = 'never'`)).toEqual([]);
  expect(await agent.status()).toMatchObject({ status: 'running', error: null, pending_restart: [] });
});

test('pg_hba rules come before the default', async () => {
  await agent.configure(specWith({}, { pg_hba: ['host app app 127.0.0.1/32 reject'] }));
  await expect(agent.connect(APP_LOGIN)).rejects.toThrow(/rejects connection/);
});

test('pending_restart comes with a change, goes when it is taken back, and /restart applies it', async () => {
  expect((await agent.configure(specWith({ max_connections: 55 }))).body.pending_restart).toEqual(['max_connections']);
  expect((await agent.configure(specWith())).body.pending_restart).toEqual([]);

  await agent.configure(specWith({ max_connections: 55 }));
  expect(await agent.request('POST', '/restart')).toMatchObject({ status: 200, body: { pending_restart: [] } });
  expect(await show('max_connections')).toBe('55');

  expect((await agent.configure(specWith())).body.pending_restart).toEqual(['max_connections']);
  await agent.request('POST', '/restart');
  expect(await show('max_connections')).toBe('100');
});

test('ALTER SYSTEM shows in pending_restart, and in a warning where it overrides the spec', async () => {
  await agent.sql('ALTER SYSTEM SET max_wal_senders = 3');
  await agent.sql(`ALTER SYSTEM SET work_mem = '11MB'`);
  await agent.sql('SELECT pg_reload_conf()');
  await expect.poll(async () => (await agent.status()).pending_restart).toEqual(['max_wal_senders']);
  const { body } = await agent.configure(specWith({ work_mem: '12MB' }));
  expect(body.warnings).toEqual([expect.stringContaining('postgresql.auto.conf overrides work_mem')]);
});

test('/restart takes back only what keeps Postgres from starting', async () => {
  await agent.configure(specWith({ shared_preload_libraries: 'no_such_library', work_mem: '13MB' }));
  const answer = await agent.request('POST', '/restart');
  expect(answer).toMatchObject({
    status: 500,
    body: { error: expect.stringMatching(/last working.*no_such_library/) },
  });
  expect(await agent.status()).toMatchObject({ status: 'running', error: answer.body.error });
  expect([await show('shared_preload_libraries'), await show('work_mem')]).toEqual(['pg_stat_statements', '13MB']);
  expect((await agent.configure(specWith())).body.error).toBeNull();
});

test('/restart also takes back an ALTER SYSTEM that keeps Postgres from starting', async () => {
  await agent.sql(`ALTER SYSTEM SET shared_preload_libraries = 'no_such_library'`);
  await agent.sql(`ALTER SYSTEM SET temp_buffers = '3MB'`);
  expect((await agent.request('POST', '/restart')).status).toBe(500);
  expect([await show('shared_preload_libraries'), await show('temp_buffers')]).toEqual(['pg_stat_statements', '3MB']);
});

test('while a spec is applied the compute stays ready and turns a second one away; valid settings outlive a failure', async () => {
  const blocker = await agent.connect({ host: agent.pidFile.socketDirectory, user: 'cloud_admin' });
  await blocker.query('BEGIN; ALTER ROLE app CONNECTION LIMIT 7');
  const roles = [{ ...APP.roles[0], options: [{ name: 'CREATEDB' }] }];
  const first = agent.configure(specWith({ work_mem: '14MB' }, { roles }));
  const waiting = await waitUntil(
    'the agent waits for the lock',
    async () => (await agent.sql('SELECT pid FROM pg_locks WHERE NOT granted'))[0],
  );
  expect((await agent.request('GET', '/readyz')).status).toBe(200);
  expect(await agent.configure(specWith())).toMatchObject({
    status: 412,
    body: { error: 'invalid compute status: configuration' },
  });

  await agent.sql('SELECT pg_cancel_backend($1)', { values: [waiting.pid] });
  expect((await first).status).toBe(500);
  await blocker.end();
  expect(await agent.status()).toMatchObject({ status: 'running', error: expect.stringContaining('"app"') });
  expect(await show('work_mem')).toBe('14MB');
});
