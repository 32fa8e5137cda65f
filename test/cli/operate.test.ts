import { copyFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Agent, prepareAgent, startAgent, startSharedAgent } from '../support/agent.ts';
import { freePort } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec, scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { beside, runCommand, savedFile } from './run-command.ts';

describe('an operator at a running agent', () => {
  let agent: Agent;
  const run = (...args: string[]) => runCommand(args, beside(agent));
  const specFile = (cluster: object, rest = {}) => savedFile(agent.configText(localSpec(cluster, rest)));

  beforeAll(async () => {
    agent = await startSharedAgent({
      spec: localSpec({ ...APP, settings: { work_mem: '4MB', jit: false } }, { Mode: 'Primary' }),
    });
  });
  afterAll(() => agent.dispose());

  test('sees why the compute is awake, and how its start went', async () => {
    const client = await agent.connect(APP_LOGIN);
    await client.query('BEGIN');
    await waitUntil('the monitor sees it', async () =>
      (await agent.request('GET', '/activity')).body.keeping_awake.some(({ who }) => who === 'app'),
    );
    const { code, stdout } = await run('status');
    const json = JSON.parse((await run('status', '--json')).stdout);
    await client.end();

    expect(code).toBe(0);
    expect(stdout).toMatch(/^State +running\nMode +Primary\n/);
    expect(stdout).toMatch(/^(Awake)? +query of app in app$/m);
    expect(stdout).toMatch(new RegExp(`^ +initdb +${json.start.initdb_ms} ms +█+$`, 'm'));
    expect(stdout).not.toContain('\x1b');
    expect(json).toMatchObject({ status: 'running', activity: { suspendable: false } });
  });

  test('finds a misspelt field of the config file in the log', async () => {
    const warning = 'Mode: unknown field, ignored (did you mean "mode"?)';
    await expect.poll(() => agent.records).toContainEqual(expect.objectContaining({ level: 40, msg: warning }));
  });

  test('plans a change, applies it, and restarts for it', async () => {
    const verifier = scramVerifier('other');
    const file = specFile({
      roles: [...APP.roles, { name: 'report', encrypted_password: verifier }],
      databases: APP.databases,
      settings: { work_mem: '8MB', max_connections: 37 },
    });
    const planned = await run('plan', '--check', '--sql', file);
    expect(planned.code).toBe(4);
    expect(planned.stdout).toContain('  ~ setting work_mem = "4MB" -> "8MB"\n');
    expect(planned.stdout).toContain('  + setting max_connections = "37" (needs a restart)\n');
    expect(planned.stdout).toContain('  - setting jit = "false"\n');
    expect(planned.stdout).toContain('  + create role "report"');
    expect(planned.stdout).toContain('CREATE ROLE "report"');
    expect(planned.stdout).toContain('Plan: 2 to add, 1 to change, 1 to remove.');
    expect(planned.stdout).not.toContain(verifier.slice(-20));
    expect(await agent.sql(`SELECT FROM pg_roles WHERE rolname = 'report'`)).toEqual([]);

    expect(await run('configure', file)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(': max_connections.'),
    });
    expect((await run('status')).stdout).toMatch(/^Pending restart +max_connections/m);
    expect(await run('restart')).toEqual({ code: 0, stdout: 'Restarted. The compute is running.\n', stderr: '' });
    expect(await agent.sql('SHOW max_connections')).toEqual([{ max_connections: '37' }]);
    expect(await run('plan', '--check', file)).toMatchObject({ code: 0, stdout: expect.stringMatching(/^No changes/) });
  });

  test('is told what Postgres refuses, beside the misspelt field that may be the cause', async () => {
    const { code, stderr } = await run('configure', specFile({ settings: { work_mem: 'lots' }, role: [] }));
    expect(stderr).toMatch(/^error: cluster.settings: .*work_mem/);
    expect(stderr).toContain('warning: cluster.role: unknown field, ignored (did you mean "roles"?)');
    expect(code).toBe(2);
  });

  test.each([
    ['plain \n', 'plain '],
    ['\uFEFFfrom-windows\r\n', 'from-windows'],
    ['\uFB01\u00A0cafe\u0301', 'fi café'],
    ['🐘\u0007', '🐘\u0007'],
  ])('hashes %j, which then logs in', async (input, password) => {
    const verifier = (await runCommand(['hash-password'], { input })).stdout.trim();
    await agent.configure(localSpec({ roles: [{ name: 'hashed', encrypted_password: verifier }] }));
    const client = await agent.connect({ user: 'hashed', password });
    expect((await client.query('SELECT current_user')).rows).toEqual([{ current_user: 'hashed' }]);
    await client.end();
    await expect(agent.connect({ user: 'hashed', password: `${password}x` })).rejects.toThrow('authentication failed');
  });

  test('reaches it from elsewhere with --url and --token-file', async () => {
    const from = (...flags: string[]) => runCommand(['status', '--url', agent.url, ...flags]);
    expect(await from('--token-file', agent.tokenFile)).toMatchObject({ code: 0 });
    expect(await from()).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('give its token with --token-file'),
    });
    const refused = await from('--json', '--token-file', savedFile('another-token'));
    expect([refused.code, JSON.parse(refused.stdout).error]).toEqual([1, expect.stringContaining('not valid')]);
  });

  test('must pick one of two, and stops only that one', async () => {
    const other = await startAgent({ spec: null });
    const record = `run/${other.httpPort}.json`;
    copyFileSync(join(other.directory, record), join(agent.directory, record));
    expect(await run('terminate')).toMatchObject({ code: 2, stderr: expect.stringContaining(`--url ${other.url}`) });
    expect(await run('status', '--url', other.url)).toMatchObject({
      code: 4,
      stdout: expect.stringContaining('empty'),
    });
    expect(await run('restart', '-D', other.dataDir)).toMatchObject({
      code: 1,
      stderr: 'error: invalid compute status: empty\n',
    });

    expect(await run('terminate', '--mode', 'immediate', '-D', other.dataDir)).toMatchObject({
      code: 0,
      stdout: 'Terminated.\n',
    });
    expect(await other.exited).toBe(0);
    expect(await run('status')).toMatchObject({ code: 0 });
    rmSync(join(agent.directory, record));
  });
});

test('no agent is exit code 3, but a bad file is told first', async () => {
  expect(await runCommand(['status'])).toMatchObject({ code: 3, stderr: expect.stringContaining('runs no agent') });
  const flags = ['--url', `http://127.0.0.1:${await freePort()}`, '--token-file', savedFile('token')];
  expect(await runCommand(['restart', ...flags])).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('no agent answers'),
  });
  expect(await runCommand(['plan', savedFile({})])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('no storage'),
  });
});

test.each([
  ['\n', 'is empty'],
  ['one\ntwo\n', 'must be one line'],
  [Buffer.from('café', 'latin1'), 'must be UTF-8'],
])('hash-password refuses %j', async (input, reason) => {
  expect(await runCommand(['hash-password'], { input })).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(reason),
  });
});

test('status --wait outlasts an agent that is not there yet, and gives the outcome of its start', async () => {
  const agent = await prepareAgent();
  const waiting = runCommand(['status', '--wait'], beside(agent));
  await agent.run({ spec: localSpec({ settings: { shared_preload_libraries: 'no_such_library' } }), waitFor: null });
  expect(await waiting).toMatchObject({
    code: 4,
    stdout: expect.stringMatching(/^State +failed\n[^]*no_such_library/),
  });
});
