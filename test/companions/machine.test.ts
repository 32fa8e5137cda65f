import { spawnSync } from 'node:child_process';
import { chownSync, existsSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { processInPidFile } from '../../src/system/pid-files.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { postgresUser, PROGRAM, scratchDirectory, testNode, testPostgres } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { makePair, tlsConfig, writePair } from './support/certificates.ts';
import { linesOf, scratchPaths, startSignalRecorder, systemProgram, writeScript } from './support/programs.ts';

describe('local_proxy', () => {
  const proxyConfig = { jwks: [{ id: '1', role_names: ['reader'], jwks_url: 'https://keys.example', extra: true }] };

  test.runIf(available('openssl', systemProgram('openssl')))('gets its config, SIGHUP and SIGTERM', async () => {
    const [directory, pair] = [scratchDirectory(), makePair('first')];
    const proxy = await startSignalRecorder(directory);
    const spec = localSpec({}, { local_proxy_config: proxyConfig, features: ['tls_experimental'] });
    const agent = await startAgent({ spec, config: tlsConfig(pair.directory), args: scratchPaths(directory) });
    await expect.poll(proxy.signals).toEqual(['SIGHUP']);
    const written = () => JSON.parse(readFileSync(join(directory, 'proxy.json'), 'utf8'));
    expect(written()).toEqual({ ...proxyConfig, ...tlsConfig(pair.directory) });

    writePair(pair.directory, makePair('second'));
    await expect.poll(proxy.signals).toEqual(['SIGHUP', 'SIGHUP']);
    await agent.configure({ ...spec, local_proxy_config: { jwks: [] } }, { dryRun: true });
    await agent.stop();
    await expect.poll(proxy.signals).toEqual(['SIGHUP', 'SIGHUP', 'SIGTERM']);
    expect(written()).toMatchObject(proxyConfig);
  });

  test('has its config before Postgres takes clients', async () => {
    const directory = scratchDirectory();
    const spec = localSpec({ settings: { shared_preload_libraries: 'missing' } }, { local_proxy_config: proxyConfig });
    await startAgent({ spec, args: scratchPaths(directory), waitFor: 'failed' });
    expect(JSON.parse(readFileSync(join(directory, 'proxy.json'), 'utf8'))).toEqual(proxyConfig);
  });

  test('is left running when Postgres dies', async () => {
    const directory = scratchDirectory();
    const proxy = await startSignalRecorder(directory);
    const spec = localSpec({}, { local_proxy_config: proxyConfig });
    const agent = await startAgent({ spec, args: scratchPaths(directory) });
    await expect.poll(proxy.signals).toEqual(['SIGHUP']);
    process.kill(agent.pidFile.pid, 'SIGKILL');
    await agent.exited;
    expect(await proxy.allSignals()).toEqual(['SIGHUP']);
  });

  test('a pid file is not believed if it is older than its process, or holds no pid', async () => {
    const { pidFile } = await startSignalRecorder(scratchDirectory());
    expect(processInPidFile(pidFile, 'local_proxy')).toBe(Number(readFileSync(pidFile, 'utf8')));
    utimesSync(pidFile, 1000, 1000);
    expect(processInPidFile(pidFile, 'local_proxy')).toBeUndefined();
    for (const content of ['', '0', '1', '-1', 'x']) {
      writeFileSync(pidFile, content);
      expect(processInPidFile(pidFile, 'local_proxy')).toBeUndefined();
    }
  });
});

describe('swap and quota', () => {
  const spec = localSpec({}, { swap_size_bytes: 2 ** 33, disk_quota_bytes: 5 * 2 ** 20 + 1 });

  function prepareVm(programs: Record<string, string>) {
    const directory = scratchDirectory();
    writeScript(join(directory, 'sudo'), `echo "$*" >> ${directory}/calls; exec "$@"`);
    for (const [name, body] of Object.entries(programs)) writeScript(join(directory, name), body);
    const args = [...scratchPaths(directory), '--resize-swap-on-bind', '--set-disk-quota-for-fs', directory];
    const env = { PATH: `${directory}:${process.env.PATH}` };
    return { directory, wish: { spec, args, env }, calls: () => linesOf(join(directory, 'calls')) };
  }

  test('are set at the start only, and a resize-swap that has deleted itself is no failure', async () => {
    const { directory, wish, calls } = prepareVm({ 'resize-swap': 'rm "$0"', 'set-disk-quota': 'true' });
    const agent = await startAgent(wish);
    await agent.configure(spec);
    expect(calls()).toEqual([
      `${directory}/resize-swap --once 8589934592`,
      `${directory}/set-disk-quota 5120 ${directory}`,
    ]);
    await agent.restart();
    expect(agent.output).toContain('left the swap as it is');
  });

  test.each([
    ['resize-swap', 'swap_size_bytes'],
    ['set-disk-quota', 'disk_quota_bytes'],
  ])('a failure of %s fails the start with its words', async (program, field) => {
    const { wish } = prepareVm({ [program]: 'echo no room >&2; exit 3' });
    const agent = await startAgent({ ...wish, waitFor: 'failed' });
    expect((await agent.status()).error).toMatch(new RegExp(`^${field}: .*exited with code 3: no room`));
    expect(existsSync(join(agent.dataDir, 'PG_VERSION'))).toBe(false);
  });
});

describe.runIf(available('gdb', systemProgram('gdb')))('core dumps', () => {
  test('each is logged with its backtrace after Postgres has died', async () => {
    const agent = await startAgent({ spec: localSpec(), args: ['--linger', '0'] });
    const core = join(agent.dataDir, 'core.1');
    // Where the kernel puts a dump depends on the machine, so gdb makes this one.
    const commands = ['catch syscall exit_group', 'run', `generate-core-file ${core}`].flatMap((line) => ['-ex', line]);
    spawnSync('gdb', ['--batch', '--nx', ...commands, '--args', testPostgres.postgres, '--version'], {
      env: { PATH: process.env.PATH },
    });
    if (postgresUser) chownSync(core, postgresUser.uid, postgresUser.gid);
    writeFileSync(join(agent.dataDir, 'core'), 'not a dump');

    process.kill(agent.pidFile.pid, 'SIGKILL');
    expect(await agent.exited).toBe(1);
    const messages = agent.records.map(({ msg }) => msg);
    expect(messages).toContainEqual(expect.stringMatching(/^backtrace of the core dump .*core\.1:.*#0 .*exit/s));
    expect(messages).toContainEqual(expect.stringContaining(`gdb cannot read ${agent.dataDir}/core:`));
  });
});

test.each([
  [['-r', 'http://127.0.0.1:1/?tag=1'], 'must not have a query string'],
  [['--vm-monitor-addr', '10301'], 'must be host:port'],
  [['--filecache-connstr', 'password=hunter2 port=x'], '--filecache-connstr: has a port that is not a number'],
])('%j is refused', (flags, reason) => {
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'config.json'), '{"spec": null}');
  const args = [PROGRAM, '-c', join(directory, 'config.json'), '-D', join(directory, 'data'), ...flags];
  const { status, stdout, stderr } = spawnSync(testNode, args, { encoding: 'utf8', timeout: 60_000 });
  expect(stdout + stderr).toContain(reason);
  expect(stdout + stderr).not.toContain('hunter2');
  expect(status).toBeGreaterThan(0);
});
