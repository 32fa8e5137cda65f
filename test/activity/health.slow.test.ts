import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { findProgram } from '../../src/system/programs.ts';
import { beside, runCommand, savedFile } from '../cli/run-command.ts';
import { copySpec, expectToFollow, flushedLsn, sharedSource, sourceSpec } from '../replication/source.ts';
import { call } from '../support/agent-process.ts';
import { type Agent, startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, scratchDirectory } from '../support/machine.ts';
import { APP_LOGIN } from '../support/specs.ts';

const haproxy = findProgram('haproxy', ['/usr/sbin']);
const source = sharedSource();

const startReplica = () => startAgent({ spec: copySpec(source.agent.pgPort, 'Replica') });
/** Without a token. */
const ask = (agent: Agent, path: string, method = 'GET') => call(method, agent.url + path, undefined, {});
const codeOf = async (agent: Agent, path: string) => (await ask(agent, path)).status;

/** deploy/haproxy.cfg with nothing changed but its addresses. */
async function startHaproxy(agents: Agent[]) {
  const ports = { 5000: await freePort(), 5001: await freePort() };
  const config = readFileSync(join(import.meta.dirname, '../../deploy/haproxy.cfg'), 'utf8')
    .replace(/bind :(\d+)/g, (_, port) => `bind 127.0.0.1:${ports[port]}`)
    .replace(/192\.0\.2\.(\d):5432/g, (_, n) => `127.0.0.1:${agents[n - 1].pgPort} port ${agents[n - 1].httpPort}`);
  expect(config.match(/^ +(server|bind) (?!.*127\.0\.0\.1:).*/gm)).toBeNull();
  const file = join(scratchDirectory(), 'haproxy.cfg');
  writeFileSync(file, config);
  const child = spawn(haproxy, ['-db', '-f', file], { stdio: 'ignore' });
  onTestFinished(() => void child.kill('SIGKILL'));
  return { writes: ports[5000], reads: ports[5001] };
}

test.for(['GET', 'HEAD', 'OPTIONS'])('%s tells a primary by the code alone', async (method) => {
  expect(await ask(source.agent, '/primary', method)).toMatchObject({ status: 200, body: '' });
  expect(await ask(source.agent, '/', method)).toMatchObject({ status: 200, body: '' });
  expect(await ask(source.agent, '/replica', method)).toMatchObject({ status: 503, body: '' });
});

test("a replica's lag is held against a limit in Patroni's units", async () => {
  const replica = await startReplica();
  await expectToFollow(replica, source.agent);
  await expect.poll(() => codeOf(replica, '/replica?lag=0')).toBe(200);
  await replica.sql('SELECT pg_wal_replay_pause()');
  await source.agent.sql(`SELECT pg_logical_emit_message(true, 'ballast', repeat('x', 3000000))`);
  await expect.poll(() => codeOf(replica, '/replica?lag=2MB')).toBe(503);

  const expected = {
    '/primary': 503,
    '/replica': 200,
    '/read-only': 200,
    '/read-only?lag=1kB': 503,
    '/replica?lag=2000000': 503,
    '/replica?lag=9000000': 200,
    '/replica?lag=2048kB': 503,
    '/replica?lag=0.5%20GB': 200,
    '/replica?lag=1&lag=1TB': 503,
    '/replica?lag=1mb': 200,
    '/replica?replication_state=streaming': 200,
    '/replica?tag_zone=a': 503,
  };
  const codes = await Promise.all(Object.keys(expected).map(async (path) => [path, await codeOf(replica, path)]));
  expect(Object.fromEntries(codes)).toEqual(expected);
  await expect.poll(() => replica.output).toContain('a lag that is not a size');
});

test.runIf(available('haproxy', haproxy))('HAProxy follows a promotion', async () => {
  const replica = await startReplica();
  const { writes, reads } = await startHaproxy([source.agent, replica]);
  const serverBehind = async (port: number) => {
    const client = await replica.connect({ ...APP_LOGIN, port });
    return (await client.query('SELECT inet_server_port() AS port').finally(() => client.end())).rows[0].port;
  };
  // HAProxy takes every server for healthy until it has asked, and goes round those that are.
  const leadsTo = async (port: number) => [...new Set([await serverBehind(port), await serverBehind(port)])];
  await expect.poll(() => leadsTo(writes)).toEqual([source.agent.pgPort]);
  await expect.poll(() => leadsTo(reads)).toEqual([replica.pgPort]);

  const lsn = await flushedLsn(source.agent);
  await source.agent.request('POST', '/terminate');
  expect(await codeOf(source.agent, '/primary')).toBe(503);
  await expect.poll(() => codeOf(replica, '/replica?lag=1TB'), { message: 'its lag is unknown' }).toBe(503);
  expect(await codeOf(replica, '/replica')).toBe(200);

  const primarySpec = savedFile(replica.configText(sourceSpec()));
  expect(await runCommand(['promote', '--lsn', lsn, primarySpec], beside(replica))).toMatchObject({
    code: 0,
    stdout: 'Promoted. The compute is a primary.\n',
  });
  expect([await codeOf(replica, '/primary'), await codeOf(replica, '/replica')]).toEqual([200, 503]);
  await expect.poll(() => leadsTo(writes)).toEqual([replica.pgPort]);
  const writer = await replica.connect({ ...APP_LOGIN, port: writes });
  expect((await writer.query('CREATE TABLE after_promotion ()')).command).toBe('CREATE');
  await expect(serverBehind(reads)).rejects.toThrow();
});
