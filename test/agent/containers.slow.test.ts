import { spawnSync } from 'node:child_process';
import { chownSync, cpSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { prepareAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { postgresUser, PROGRAM, scratchDirectory, testNode } from '../support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';

const UNNAMED = 1_000_680_000;
const hasNssWrapper = spawnSync('sh', ['-c', 'ls /usr/lib/*/libnss_wrapper.so']).status === 0;
const mayMount = spawnSync('unshare', ['--mount', 'true']).status === 0;

describe.runIf(postgresUser && available('libnss-wrapper', hasNssWrapper))('a user id without a name', () => {
  test('runs Postgres for an agent that is root, also with a socket that others share', async () => {
    const agent = await prepareAgent();
    const sockets = scratchDirectory();
    chownSync(sockets, UNNAMED, 0);
    const spec = localSpec({ ...APP, settings: { unix_socket_directories: sockets } });
    await agent.run({ spec, args: [`--run-as=${UNNAMED}`] });
    const client = await agent.connect({ ...APP_LOGIN, host: sockets });
    expect((await client.query('SELECT current_user')).rows).toEqual([{ current_user: 'app' }]);
  });

  test.runIf(mayMount)('runs the agent itself, with no home and a read-only root', async () => {
    const agent = await prepareAgent();
    const image = scratchDirectory();
    cpSync(dirname(PROGRAM), image, { recursive: true });
    cpSync(testNode, join(image, 'node'));
    for (const path of [agent.directory, agent.tokenFile]) chownSync(path, UNNAMED, 0);
    // The agent's directory is the volume. All else is read-only, but for a /dev/shm of its own.
    const container = `
      mount --bind /tmp /tmp && mount -o remount,bind,ro /tmp && mount -o remount,bind,ro / &&
      mount --bind "$0" "$0" && mount -o remount,bind,rw "$0" && mount -t tmpfs tmpfs /dev/shm &&
      exec setpriv --reuid ${UNNAMED} --regid 0 --clear-groups "$@"`;
    const program = [join(image, 'node'), join(image, 'compute-agent.cjs')];
    await agent.run({
      spec: localSpec({ ...APP, settings: { unix_socket_directories: agent.directory } }),
      command: ['unshare', '--mount', 'sh', '-c', container, agent.directory, ...program],
      env: { HOME: undefined, COMPUTE_AGENT_RUNTIME_DIR: undefined, COMPUTE_AGENT_STATE_DIR: undefined },
    });
    expect(agent.pidFile.socketDirectory).toContain(`/dev/shm/compute-agent-${UNNAMED}`);
    await (await agent.connect(APP_LOGIN)).query('CREATE TABLE kept AS SELECT 1 AS a');

    await agent.restart();
    expect((await (await agent.connect(APP_LOGIN)).query('TABLE kept')).rows).toEqual([{ a: 1 }]);
  });
});
