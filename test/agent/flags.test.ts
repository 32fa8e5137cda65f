import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { call } from '../support/agent-process.ts';
import { freePort, PROGRAM, scratchDirectory, testNode } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

function place(config: object) {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  const env = {
    ...process.env,
    COMPUTE_AGENT_STATE_DIR: join(cwd, 'state'),
    COMPUTE_AGENT_RUNTIME_DIR: join(cwd, 'run'),
  };
  return { cwd, env };
}

const CONFIG = ['-c', 'config.json'];

test.each([
  [[], /give a config/],
  [['statsu'], /unknown command "statsu" \(did you mean "status"\?\)/],
  [['-c', 'missing.json'], /cannot read the config file/],
  [[...CONFIG, '--no-such-flag'], /--no-such-flag/],
  [[...CONFIG, '-p', 'http://127.0.0.1:1'], /cannot be used with/],
  [['-p', 'http://127.0.0.1:1'], /needs --compute-id/],
  [[...CONFIG, '--http-port=65536'], /from 1 to 65535/],
  [[...CONFIG, '--privileged-role-name', 'Boss;'], /a to z/],
  [[...CONFIG, '--lakebase-mode', 'true'], /Lakebase mode is not supported/],
  [[...CONFIG, '--reconcile-schedule', 'often'], /--reconcile-schedule/],
  [[...CONFIG, '--pgbin', '/no/postgres'], /--pgbin/],
  [[...CONFIG, '--pgdata', 'config.json'], /is not a directory/],
  [[...CONFIG, '--run-as', 'no-such-user'], /there is no user/],
  [[...CONFIG, '--token-file', '/dev/null'], /at least 16/],
  [[...CONFIG, '-C', 'postgresql://admin:hunter2@localhost:99999/postgres'], /--connstr: has a port/],
])('%j exits 2 and touches nothing', (args, reason) => {
  const options = place(localSpec());
  const { status, stderr } = spawnSync(testNode, [PROGRAM, ...args], { ...options, encoding: 'utf8', timeout: 60_000 });
  expect({ status, stderr }).toEqual({ status: 2, stderr: expect.stringMatching(reason) });
  expect(stderr).not.toContain('hunter2');
  expect(readdirSync(options.cwd)).toEqual(['config.json']);
});

test('a bad spec exits 2, names every bad field, and touches nothing', () => {
  const options = place(localSpec({ roles: [{ name: 7 }], databases: [{ name: 'app' }] }, { mode: 'Leader' }));
  const { status, stderr } = spawnSync(testNode, [PROGRAM, ...CONFIG], { ...options, encoding: 'utf8' });
  expect(status).toBe(2);
  for (const path of ['mode:', 'cluster.roles[0].name:', 'cluster.databases[0].owner:']) expect(stderr).toContain(path);
  expect(readdirSync(options.cwd)).toEqual(['config.json']);
});

test('by default the API is on loopback behind a token in a private file, and there is no internal API', async () => {
  const [port, options] = [await freePort(), place({ spec: null })];
  const child = spawn(testNode, [PROGRAM, ...CONFIG, `--http-port=${port}`, '--lakebase-mode', 'false'], options);
  onTestFinished(() => void child.kill());
  await waitUntil('it answers', () => call('GET', `http://127.0.0.1:${port}/healthz`, undefined, {}));

  const tokenFile = join(options.cwd, `run/${port}.token`);
  expect(statSync(tokenFile).mode & 0o777).toBe(0o600);
  const authorization = `Bearer ${readFileSync(tokenFile, 'utf8').trim()}`;
  expect((await call('GET', `http://127.0.0.1:${port}/status`, undefined, { authorization })).status).toBe(200);
  expect(listeningAddresses(child.pid)).toEqual([`0100007F:${port.toString(16).toUpperCase()}`]);

  child.kill();
  await once(child, 'exit');
  expect(readdirSync(join(options.cwd, 'run'))).toEqual([]);
});

function listeningAddresses(pid: number) {
  const inodes = readdirSync(`/proc/${pid}/fdinfo`).flatMap((fd) => {
    return statSync(`/proc/${pid}/fd/${fd}`, { throwIfNoEntry: false })?.ino ?? [];
  });
  return readdirSync('/proc/net')
    .filter((name) => /^tcp6?$/.test(name))
    .flatMap((name) => readFileSync(`/proc/net/${name}`, 'utf8').split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter((columns) => columns[3] === '0A' && inodes.includes(Number(columns[9])))
    .map((columns) => columns[1]);
}
