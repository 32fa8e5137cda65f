import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect } from 'vitest';
import { describeProcess } from '../../src/system/processes.ts';
import type { Agent } from '../support/agent-process.ts';
import { localSpec } from '../support/specs.ts';
import { expectTrueClaims } from './claims.ts';
import { BASE_SPEC, CLUSTER, type Round } from './round.ts';

async function expectRefusal(round: Round, agent: Agent, cause: RegExp, spec = BASE_SPEC) {
  await round.run(agent, { spec, waitFor: null });
  expect(await round.outcome(agent)).toMatchObject({ status: 'failed', error: expect.stringMatching(cause) });
}

const OBSTACLES = {
  async 'unwritable directory'(round: Round, agent: Agent) {
    await agent.stop();
    const directory = join(agent.dataDir, round.random.pick(['global', 'pg_wal']));
    chmodSync(directory, 0);
    await expectRefusal(round, agent, /Permission denied|required WAL directory/).finally(() =>
      chmodSync(directory, 0o700),
    );
  },

  async 'port in use'(round: Round, agent: Agent) {
    await agent.stop();
    const squatter = createServer((socket) => socket.destroy()).listen(agent.pgPort, '127.0.0.1');
    await once(squatter, 'listening');
    const spec = localSpec({ ...CLUSTER, settings: { listen_addresses: '127.0.0.1' } });
    await expectRefusal(round, agent, /Address already in use/, spec).finally(() => squatter.close());
  },

  async 'stale pid file'(round: Round, agent: Agent) {
    const lines = agent.readDataFile('postmaster.pid').split('\n');
    await agent.stop();
    // The same user as Postgres, which then cannot tell it from a postmaster.
    const bystander = spawn('sleep', ['600'], { uid: statSync(agent.dataDir).uid, cwd: '/' });
    round.afterwards(() => bystander.kill());
    writeFileSync(join(agent.dataDir, 'postmaster.pid'), [bystander.pid, ...lines.slice(1)].join('\n'));
    await round.run(agent, { spec: BASE_SPEC });
    expect(describeProcess(bystander.pid)).toBeDefined();
  },

  async 'a restart that falls back'(round: Round, agent: Agent) {
    await agent.sql('CREATE ROLE doomed');
    const withDoomed = localSpec({ ...CLUSTER, roles: [...CLUSTER.roles, { name: 'doomed' }] });
    await round.run(agent, { spec: withDoomed });
    const settings = { ...CLUSTER.settings, shared_preload_libraries: 'no_such_library' };
    const broken = localSpec(
      { ...CLUSTER, settings },
      { delta_operations: [{ action: 'delete_role', name: 'doomed' }] },
    );
    expect((await agent.configure(broken)).status).toBe(200);
    expect((await agent.request('POST', '/restart')).status).toBe(500);
    await expectTrueClaims(agent, round.world.dress(broken));
    expect((await agent.request('GET', '/spec')).body.cluster.roles.map(({ name }) => name)).not.toContain('doomed');
  },

  async 'second agent'(round: Round, agent: Agent) {
    await round.run(agent, { spec: BASE_SPEC });
    const { pid } = agent.pidFile;
    const second = await round.start({ spec: BASE_SPEC, dataDir: agent.dataDir, waitFor: null });
    expect(await second.exited).toBe(1);
    expect(agent.pidFile.pid).toBe(pid);
    second.wish = {};
  },
};

export async function obstacles(round: Round) {
  const agent = await round.start({ spec: BASE_SPEC });
  for (const name of round.random.some(4, Object.keys(OBSTACLES))) {
    await round.expectWhole(agent, BASE_SPEC);
    round.note(name);
    await OBSTACLES[name](round, agent);
    await round.run(agent, { spec: BASE_SPEC });
  }
  await round.expectWhole(agent, BASE_SPEC);
}

export async function unreadOutput(round: Round) {
  // The flood is to go through the agent.
  round.world.settings.logging_collector = 'off';
  round.world.settings.log_destination = 'stderr';
  const agent = await round.start({ spec: BASE_SPEC });
  await round.expectWhole(agent, BASE_SPEC);
  const how = round.random.pick(['pause', 'destroy']);
  round.note(`standard output: ${how}`);
  agent.child.stdout[how]();

  const flood = agent.sql(`DO $$ BEGIN FOR i IN 1..30000 LOOP RAISE LOG '%', repeat('x', 1000); END LOOP; END $$`);
  expect((await round.answer(agent, agent.configure(BASE_SPEC))).status).toBe(200);
  await round.bounded('the flood', flood);
  await round.expectWhole(agent, BASE_SPEC);
  agent.child.kill('SIGTERM');
  expect(await round.bounded('the exit', once(agent.child, 'exit'))).toEqual([0, null]);
  agent.child.stdout.destroy();

  await round.run(agent, { spec: BASE_SPEC });
  await round.expectWhole(agent, BASE_SPEC);
}
