import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { type Agent, prepareAgent, startAgent } from '../support/agent.ts';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

const withRole = (name, rest = {}) => localSpec({ roles: [{ name }] }, rest);
const hasRole = async (agent: Agent, name) =>
  (await agent.sql('SELECT FROM pg_roles WHERE rolname = $1', { values: [name] })).length > 0;
const untilRole = (agent: Agent, name) => waitUntil(`role ${name} exists`, () => hasRole(agent, name));
const untilError = (agent: Agent, error) => expect.poll(async () => (await agent.status()).error).toEqual(error);

test("--watch follows an editor's saves, and keeps the running spec while the file is broken", async () => {
  const agent = await startAgent({ spec: null, args: ['--watch'] });
  const saveAtomically = (text) => {
    writeFileSync(`${agent.configFile}.swp`, text);
    renameSync(`${agent.configFile}.swp`, agent.configFile);
  };
  saveAtomically(agent.configText(withRole('first')));
  await agent.waitForState('running');
  saveAtomically(agent.configText(withRole('second')));
  await untilRole(agent, 'second');

  writeFileSync(agent.configFile, '{"spec": {"storage": ');
  await untilError(agent, expect.stringContaining('not valid JSON'));
  writeFileSync(agent.configFile, '{"spec": null}');
  await untilError(agent, expect.stringContaining('is missing from the config file'));
  rmSync(agent.configFile);
  await untilError(agent, expect.stringContaining('cannot read the config file'));
  expect(await agent.status()).toMatchObject({ status: 'running' });

  writeFileSync(agent.configFile, agent.configText(withRole('third')));
  await untilRole(agent, 'third');
  await untilError(agent, null);
});

test('--watch follows the link swaps of a Kubernetes ConfigMap', async () => {
  const agent = await prepareAgent();
  agent.wish = {};
  const volume = join(agent.directory, 'volume');
  const publish = (generation: number) => {
    mkdirSync(join(volume, `..${generation}`), { recursive: true });
    writeFileSync(join(volume, `..${generation}/config.json`), agent.configText(withRole(`role_${generation}`)));
    symlinkSync(`..${generation}`, join(volume, '..data_tmp'));
    renameSync(join(volume, '..data_tmp'), join(volume, '..data'));
    rmSync(join(volume, `..${generation - 1}`), { recursive: true, force: true });
  };
  publish(1);
  symlinkSync('..data/config.json', join(volume, 'config.json'));
  await agent.run({ args: ['--config', join(volume, 'config.json'), '--watch'] });

  for (const generation of [2, 3, 4]) {
    publish(generation);
    await untilRole(agent, `role_${generation}`);
  }
  expect(await hasRole(agent, 'role_4')).toBe(true);
});

test('--reconcile-schedule repairs drift and does not replay deletes', async () => {
  const spec = withRole('wanted', { delta_operations: [{ action: 'delete_role', name: 'reborn' }] });
  const agent = await startAgent({ spec, args: ['--reconcile-schedule', '* * * * * *'] });
  await agent.sql('CREATE ROLE reborn; DROP ROLE wanted');
  await untilRole(agent, 'wanted');
  await agent.sql('DROP ROLE wanted');
  await untilRole(agent, 'wanted');
  expect(await hasRole(agent, 'reborn')).toBe(true);
});

test('/refresh_configuration reads the file again, and stops with 1 once it has no spec', async () => {
  const agent = await startAgent({ spec: localSpec() });
  writeFileSync(agent.configFile, '{');
  await agent.internal('POST', '/refresh_configuration');
  await untilError(agent, expect.stringContaining('not valid JSON'));

  writeFileSync(agent.configFile, agent.configText(withRole('fresh')));
  expect((await agent.internal('POST', '/refresh_configuration')).status).toBe(200);
  await untilRole(agent, 'fresh');
  expect(agent.records.map(({ status }) => status)).toContain('refresh_configuration');

  writeFileSync(agent.configFile, '{"spec": null}');
  await agent.internal('POST', '/refresh_configuration');
  expect(await agent.exited).toBe(1);
  expect(agent.output).toContain('database system is shut down');
});
