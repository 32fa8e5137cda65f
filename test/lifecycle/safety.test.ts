import { chownSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { prepareAgent, startAgent } from '../support/agent.ts';
import { freePort, postgresUser, scratchDirectory } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

describe('a data directory that the agent cannot vouch for is left as it is', () => {
  test.each([
    ['other files', { 'thesis.txt': 'the only copy' }, /did not create/],
    ["someone else's cluster", { PG_VERSION: '15\n' }, /a Postgres cluster that the agent did not create/],
    ['a damaged mark', { 'compute_agent.json': '{"ver', 'neon.signal': '' }, /is damaged/],
    ['a mark from a later release', { 'compute_agent.json': '{"version": 99}' }, /newer compute-agent/],
  ])('%s', async (_, files, reason) => {
    const dataDir = scratchDirectory();
    for (const [name, content] of Object.entries(files)) writeFileSync(join(dataDir, name), content);
    const before = statSync(dataDir);

    const agent = await startAgent({ spec: localSpec(), dataDir, waitFor: 'failed' });
    expect((await agent.status()).error).toMatch(reason);
    await agent.stop();
    const after = readdirSync(dataDir).map((name) => [name, readFileSync(join(dataDir, name), 'utf8')]);
    expect(Object.fromEntries(after)).toEqual(files);
    expect(statSync(dataDir)).toMatchObject({ uid: before.uid, mode: before.mode });
  });
});

test('a kill during initdb leaves a directory that the next start makes anew, even on a mount point', async () => {
  const dataDir = scratchDirectory();
  mkdirSync(join(dataDir, 'lost+found'));
  if (postgresUser) chownSync(join(dataDir, 'lost+found'), postgresUser.uid, postgresUser.gid);
  const agent = await startAgent({ spec: localSpec(APP), dataDir, waitFor: null });
  await waitUntil('initdb has begun', () => readdirSync(dataDir).length > 2);
  await agent.kill();

  await agent.restart();
  await agent.connect(APP_LOGIN);
  expect(readdirSync(dataDir).filter((name) => name.endsWith('.agent-tmp'))).toEqual([]);
});

test('TCP clients need passwords, the admin too, and no secret is logged', async () => {
  const spec = localSpec({ ...APP, settings: { log_statement: 'all' } });
  const agent = await startAgent({ spec, args: ['--log-level=trace'] });
  await expect(agent.connect({ user: 'cloud_admin', password: 'guess' })).rejects.toThrow(/password authentication/);
  await expect(agent.connect({ ...APP_LOGIN, password: 'guess' })).rejects.toThrow(/password authentication/);
  expect(statSync(agent.pidFile.socketDirectory).mode & 0o777).toBe(0o700);
  await agent.stop();
  expect(agent.output).not.toContain('SCRAM-SHA-256$');
  expect(agent.output).not.toContain(agent.token);
});

test('--connstr names the admin and the port, and without a password that one user is trusted on loopback', async () => {
  const port = await freePort();
  const agent = await prepareAgent();
  writeFileSync(agent.configFile, JSON.stringify(localSpec(APP)));
  await agent.run({ args: ['-S', agent.configFile, '-C', `postgresql://boss@localhost:${port}/postgres`] });

  const boss = await agent.connect({ user: 'boss', port });
  expect((await boss.query('SHOW is_superuser')).rows).toEqual([{ is_superuser: 'on' }]);
  await expect(agent.connect({ ...APP_LOGIN, port, password: 'guess' })).rejects.toThrow(/password authentication/);
});
