import { spawnSync } from 'node:child_process';
import { statSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { valueOf } from '../replication/source.ts';
import type { Agent } from '../support/agent-process.ts';
import { startAgent } from '../support/agent.ts';
import { PROGRAM, scratchDirectory, testNode } from '../support/machine.ts';
import { localSpec, scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const passwordOf = (agent: Agent) => valueOf(agent, "SELECT rolpassword FROM pg_authid WHERE rolname = 'app'");
const withRole = (role: object) => localSpec({ roles: [{ name: 'app', ...role }] });

test('--keep-spec starts with the last spec that was sent, until the config file is edited', async () => {
  const [first, rotated, edited] = ['first', 'rotated', 'edited'].map(scramVerifier);
  const agent = await startAgent({ spec: withRole({ encrypted_password: first }), args: ['--keep-spec'] });
  await agent.configure(withRole({ encrypted_password: rotated }));
  expect((await agent.configure(withRole({ in_roles: ['nobody'] }))).status).toBe(400);
  expect(statSync(join(agent.dataDir, 'pgsql_tmp_compute_agent/spec.json')).mode & 0o777).toBe(0o600);
  await agent.kill();
  expect(await passwordOf(await agent.restart())).toBe(rotated);
  expect(agent.output).toContain('using the kept spec');
  expect(await passwordOf(await agent.restart({ spec: withRole({ encrypted_password: edited }) }))).toBe(edited);
  expect(agent.output).toContain('it has been edited since');
});

test('a spec that is sent reads only the files and variables that the command line allows', async () => {
  const [allowed, other] = [scratchDirectory(), scratchDirectory()];
  for (const directory of [allowed, other]) writeFileSync(join(directory, 'secret'), 'in-a-file');
  symlinkSync(join(other, 'secret'), join(allowed, 'link'));
  const agent = await startAgent({
    spec: localSpec(),
    args: ['--allow-spec-dir', allowed, '--allow-spec-env', 'MINE'],
    env: { MINE: 'in-a-variable', OTHER: 'x' },
  });
  for (const password_file of [
    join(other, 'secret'),
    join(other, 'missing'),
    join(allowed, 'link'),
    join(allowed, '..', basename(other), 'secret'),
  ]) {
    expect((await agent.configure(withRole({ password_file }))).body.error).toContain(
      'is not inside a directory that --allow-spec-dir names',
    );
  }
  const script = localSpec({
    databases: [{ name: 'd', owner: 'cloud_admin', init_sql: { file: join(other, 'secret') } }],
  });
  expect((await agent.configure(script, { dryRun: true })).status).toBe(400);
  expect((await agent.configure(withRole({ password_env: 'OTHER' }))).body.error).toContain('--allow-spec-env');

  for (const [reference, password] of [
    [{ password_file: join(allowed, 'secret') }, 'in-a-file'],
    [{ password_env: 'MINE' }, 'in-a-variable'],
  ]) {
    await agent.configure(withRole(reference));
    await agent.connect({ user: 'app', password });
    expect((await agent.configure(withRole(reference), { dryRun: true })).body.steps).toEqual([]);
  }
});

test('a password file that only a later spec names is followed', async () => {
  const file = join(scratchDirectory(), 'secret');
  writeFileSync(file, 'at-first');
  const agent = await startAgent({ spec: localSpec(), args: ['--allow-spec-dir', dirname(file)] });
  await agent.configure(withRole({ password_file: file }));
  writeFileSync(file, 'rotated');
  await waitUntil('the new password works', () => agent.connect({ user: 'app', password: 'rotated' }));
  await expect(agent.connect({ user: 'app', password: 'at-first' })).rejects.toThrow('authentication failed');
});

test('plan --exit-code tells a script of drift, also from YAML', async () => {
  const agent = await startAgent({ spec: withRole({}) });
  const file = join(agent.directory, 'spec.yml');
  writeFileSync(
    file,
    `storage: {kind: local}\ncluster:\n  roles: [{name: app}]\n  settings: {port: ${agent.pgPort}}\n`,
  );
  const exitCode = () => spawnSync(testNode, [PROGRAM, 'plan', file, '--exit-code'], { env: agent.env }).status;
  expect(exitCode()).toBe(0);
  await agent.sql('DROP ROLE app');
  expect(exitCode()).toBe(4);
});
