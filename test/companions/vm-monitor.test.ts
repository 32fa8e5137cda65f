import { chmodSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { fileCacheMib, MIB, objectionToDownscale } from '../../src/companions/vm-monitor/sizing.ts';
import { replaceFile } from '../../src/system/files.ts';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { freePort, scratchDirectory } from '../support/machine.ts';
import { localSpec } from '../support/specs.ts';
import { Autoscaler } from './support/autoscaler.ts';
import { failuresOf } from './support/metrics.ts';
import { linesOf, scratchPaths } from './support/programs.ts';

const CACHE = { settings: { 'neon.max_file_cache_size': '4GB', 'neon.file_cache_size_limit': '1MB' } };

async function prepareVm() {
  const [root, port] = [scratchDirectory(), await freePort()];
  const cgroup = join(root, 'neon-postgres');
  const use = (mib: number) => {
    const half = (mib * MIB) / 2;
    replaceFile(join(cgroup, 'memory.stat'), `anon 1\nfile ${2 ** 40}\ninactive_anon ${half}\nactive_anon ${half}\n`);
  };
  const createCgroup = () => {
    mkdirSync(cgroup);
    writeFileSync(join(cgroup, 'cgroup.procs'), '');
    chmodSync(join(cgroup, 'cgroup.procs'), 0o666);
    use(0);
  };
  const args = [...scratchPaths(root), '--vm-monitor-addr', `127.0.0.1:${port}`];
  const members = () => linesOf(join(cgroup, 'cgroup.procs')).map(Number);
  return { port, cgroup, use, createCgroup, members, wish: { args, env: { AUTOSCALING: 'true' } } };
}

const cacheLimit = async (agent: Agent) =>
  (await agent.sql('SHOW neon.file_cache_size_limit'))[0]['neon.file_cache_size_limit'];

describe('the vm-monitor', () => {
  let vm: Awaited<ReturnType<typeof prepareVm>>;
  let agent: Agent;
  beforeAll(async () => {
    vm = await prepareVm();
    vm.createCgroup();
    agent = await startSharedAgent({ spec: localSpec(CACHE), ...vm.wish });
  });
  afterAll(() => agent?.stop());

  test('Postgres joins the cgroup before it has children', () => {
    expect(vm.members()).toEqual([agent.pidFile.pid]);
  });

  test('agrees on version 1 or hangs up, and a new connection replaces the old', async () => {
    const tooNew = await Autoscaler.connect(vm.port, { min: 2, max: 3 });
    expect(tooNew.received).toEqual([{ error: expect.stringContaining('only version 1') }]);
    await tooNew.closed;
    const first = await Autoscaler.connect(vm.port, { min: 1, max: 7 });
    expect(first.received).toEqual([{ version: 1 }]);
    const second = await Autoscaler.connect(vm.port);
    await first.closed;
    expect(await second.ask('HealthCheck')).toEqual({ type: 'HealthCheck', id: 2 });
  });

  test("answers what it cannot read with InvalidMessage, and the autoscaler's complaints with nothing", async () => {
    const autoscaler = await Autoscaler.connect(vm.port);
    autoscaler.socket.send('{');
    autoscaler.socket.send(JSON.stringify({ type: 'InternalError', content: { error: 'oops' }, id: 100 }));
    await autoscaler.ask('UpscaleNotification', { granted: { cpu: 1, mem: -1 } });
    expect(autoscaler.received.slice(1)).toEqual([
      { type: 'InvalidMessage', id: 0, error: expect.stringContaining('JSON') },
      { type: 'InvalidMessage', id: 2, error: expect.stringContaining('content.granted.mem') },
    ]);
  });

  test('sizes the file cache on an upscale, up to its maximum', async () => {
    const autoscaler = await Autoscaler.connect(vm.port);
    expect(await autoscaler.upscale(2148)).toEqual({ type: 'UpscaleConfirmation', id: 2 });
    await expect.poll(() => cacheLimit(agent)).toBe('1536MB');
    await autoscaler.upscale(65_536);
    await expect.poll(() => cacheLimit(agent)).toBe('4096MB');
  });

  test('denies a downscale under the memory in use, and allows one above it', async () => {
    vm.use(800);
    const autoscaler = await Autoscaler.connect(vm.port);
    await expect
      .poll(() => autoscaler.downscale(1124))
      .toMatchObject({ Ok: false, Status: expect.stringMatching(/870 MiB.*800 MiB/) });
    expect(await autoscaler.downscale(1224)).toMatchObject({ type: 'DownscaleResult', Ok: true });
    await expect.poll(() => cacheLimit(agent)).toBe('789MB');
  });

  test('asks for more under pressure, with odd ids, at most once a second', async () => {
    vm.use(860);
    const autoscaler = await Autoscaler.connect(vm.port);
    await autoscaler.upscale(1124);
    await expect.poll(async () => (await autoscaler.downscale(1)).Status).toContain('860 MiB');
    expect(autoscaler.upscaleRequests).toEqual([]);

    const began = performance.now();
    vm.use(880);
    await expect.poll(() => autoscaler.upscaleRequests.length).toBeGreaterThan(1);
    expect(autoscaler.upscaleRequests.length).toBeLessThanOrEqual(1 + (performance.now() - began) / 1000);
    expect(autoscaler.upscaleRequests.slice(0, 2).map(({ id }) => id)).toEqual([3, 5]);
    vm.use(0);
  });

  test('leaves the cache alone with disable_lfc_resizing', async () => {
    const autoscaler = await Autoscaler.connect(vm.port);
    await autoscaler.upscale(2148);
    await agent.configure(localSpec(CACHE, { disable_lfc_resizing: true }));
    await autoscaler.upscale(1124);
    expect(agent.readDataFile('postgresql.auto.conf')).toContain("neon.file_cache_size_limit = '1536MB'");
  });

  test('does not judge a downscale on stale samples', async () => {
    const autoscaler = await Autoscaler.connect(vm.port);
    rmSync(join(vm.cgroup, 'memory.stat'));
    await expect.poll(() => autoscaler.downscale(4096), { interval: 250 }).toMatchObject({ type: 'InternalError' });
    vm.use(0);
    await expect.poll(() => autoscaler.downscale(4096)).toMatchObject({ Ok: true });
  });
});

test('memory granted before the spec sizes the cache later, and a cgroup that comes late is joined', async () => {
  const vm = await prepareVm();
  const agent = await startAgent({ spec: null, ...vm.wish });
  const autoscaler = await Autoscaler.connect(vm.port);
  expect(await autoscaler.upscale(2148)).toMatchObject({ type: 'UpscaleConfirmation' });
  expect((await agent.configure(localSpec(CACHE))).status).toBe(200);
  await expect.poll(() => cacheLimit(agent)).toBe('1536MB');

  await expect.poll(() => agent.output).toContain('cannot move Postgres into');
  vm.createCgroup();
  await expect.poll(vm.members).toContain(agent.pidFile.pid);
  await expect.poll(() => vm.members().length).toBeGreaterThan(3);
  expect(await agent.stop()).toBe(0);
  await autoscaler.closed;
});

test('with no cgroup and no file cache, every downscale is allowed', async () => {
  const { port, wish } = await prepareVm();
  const agent = await startAgent({ spec: localSpec(), ...wish, args: [...wish.args, '--cgroup', ''] });
  expect(await (await Autoscaler.connect(port)).downscale(1)).toMatchObject({ Ok: true });
  expect(agent.readDataFile('postgresql.auto.conf')).not.toContain('neon');
  expect(await failuresOf(agent, 'vm_monitor')).toBe(0);
});

test('the sizing rules at their edges', () => {
  expect([0, 256, 512, 1024, 4096].map((mib) => fileCacheMib(mib * MIB))).toEqual([0, 0, 232, 698, 3072]);
  expect(objectionToDownscale(2 ** 40, { bytes: 0, samples: 1 })).toContain('too few');
  expect(objectionToDownscale(1000 * MIB, { bytes: 750 * MIB, samples: 2 })).toBeUndefined();
  expect(objectionToDownscale(1000 * MIB, { bytes: 750 * MIB + 1, samples: 2 })).toContain('850 MiB');
});
