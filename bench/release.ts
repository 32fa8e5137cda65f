// This checkout and the latest release take turns at the same work. Their baselines are the same, so no figure here
// depends on the pace of the machine on the day that the release was measured.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { installRelease, programIn, releaseIsAtHand } from '../test/release/release.ts';
import type { Agent, AgentWish } from '../test/support/agent-process.ts';
import { PROGRAM, testNode } from '../test/support/machine.ts';
import { startNeonCluster } from '../test/support/neon/cluster.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { copying, withGigabyte } from './backup.ts';
import { applying, creatingDatabases, creatingRoles, delayWhileCreatingRoles } from './catalog.ts';
import { alternate, printPaired } from './compare.ts';
import { CODE_CACHE_MS, residentMegabytes, run, withAgent } from './programs.ts';
import { agentRestart } from './restart.ts';
import { cpuPercent, requestsPerSecond, SETTLED_MS, signedIn } from './serving.ts';
import { largeSpec, MD5_DIGEST, VERIFIER } from './specs.ts';

type Pair<T> = { ours: T; released: T };

const commands = (): Pair<string[]> => ({
  ours: [testNode, PROGRAM],
  released: [testNode, programIn(installRelease())],
});

function withBoth(wish: AgentWish, work: (agents: Pair<Agent>) => Promise<void>) {
  return withAgent({ ...wish, command: commands().ours }, (ours) =>
    withAgent({ ...wish, command: commands().released }, (released) => work({ ours, released })),
  );
}

async function inTurns<T>(
  work: string,
  rounds: number,
  pair: Pair<T>,
  trial: (one: T) => Promise<number>,
  unit = 'ms',
) {
  const samples = await alternate(rounds, { ours: () => trial(pair.ours), released: () => trial(pair.released) });
  printPaired(work, samples.ours, samples.released, unit);
}

async function restart() {
  const specs = {
    'Restart on local data': localSpec(APP),
    'Restart with 1,000 roles and 100 databases': largeSpec(1000, 100, 'role', VERIFIER),
  };
  for (const [work, spec] of Object.entries(specs)) {
    await withBoth({ spec }, async (agents) => {
      await sleep(CODE_CACHE_MS);
      await Promise.all([agents.ours.stop(), agents.released.stop()]);
      await run('sync', []);
      await inTurns(work, 101, agents, (agent) => sleep(50).then(() => agentRestart(agent)));
    });
  }
}

async function bind() {
  const neon = await startNeonCluster();
  const spec = neon.spec({ skip_pg_catalog_updates: true });
  const binding = (command: string[], staysMs = 0) =>
    withAgent({ spec: null, pgbin: neon.pgbin, internalApi: true, command }, async (agent) => {
      const ms = await sleep(500).then(() => applying(agent, spec));
      return sleep(staysMs, ms);
    });
  try {
    await binding(commands().ours, CODE_CACHE_MS);
    await inTurns('Bind on the Neon stand-in', 21, commands(), binding);
  } finally {
    await neon.stop();
  }
}

async function unchanged() {
  const [spec, tenfold] = [1000, 10_000].map((roles) => largeSpec(roles, 100, 'role', VERIFIER));
  await withBoth({ spec }, async (agents) => {
    await inTurns('Unchanged spec, 1,000 roles and 100 databases', 41, agents, (agent) => applying(agent, spec));
    await inTurns('The same, with a new `operation_uuid` each time', 41, agents, (agent) =>
      applying(agent, { ...spec, operation_uuid: randomUUID() }),
    );
  });
  await withBoth({ spec: tenfold }, (agents) =>
    inTurns('Unchanged spec, 10,000 roles', 41, agents, (agent) => applying(agent, tenfold)),
  );
}

function roles() {
  return withBoth({ spec: localSpec() }, async (agents) => {
    const creating = (count: number, password: string) => (agent: Agent) => creatingRoles(agent, count, password);
    await inTurns('1,000 new roles, MD5 passwords', 41, agents, creating(1000, MD5_DIGEST));
    await inTurns('10,000 new roles', 21, agents, creating(10_000, MD5_DIGEST));
    await inTurns('1,000 new roles, SCRAM verifiers', 7, agents, creating(1000, VERIFIER));
  });
}

function delay() {
  return withBoth({ spec: localSpec() }, (agents) =>
    inTurns('Worst `/status` delay while 10,000 roles are applied', 21, agents, delayWhileCreatingRoles),
  );
}

async function status() {
  const { wish, token } = await signedIn();
  await withBoth(wish, (agents) =>
    inTurns('`/status` with a JWT', 15, agents, (agent) => requestsPerSecond(`${agent.url}/status`, token), '/s'),
  );
}

function idle() {
  return withBoth({ spec: localSpec(APP) }, async ({ ours, released }) => {
    const pids = [(await ours.restart()).child.pid, (await released.restart()).child.pid];
    await sleep(SETTLED_MS);
    const [cpu, memory] = [[], []];
    for (let round = 0; round < 15; round++) {
      cpu.push(await Promise.all(pids.map((pid) => cpuPercent(pid, () => sleep(4000)))));
      memory.push(pids.map(residentMegabytes));
    }
    const sides = (rounds: number[][]) => [rounds.map(([one]) => one), rounds.map(([, other]) => other)] as const;
    printPaired('Resident memory when idle', ...sides(memory), 'MB');
    printPaired('CPU when idle, of one core', ...sides(cpu), '%');
  });
}

function backup() {
  return withGigabyte((connstring) =>
    inTurns('1 GB base backup', 21, commands(), (command) => copying(connstring, { command })),
  );
}

function databases() {
  return withBoth({ spec: largeSpec(100, 0) }, (agents) => inTurns('100 new databases', 11, agents, creatingDatabases));
}

export const AGAINST_RELEASE = releaseIsAtHand('the comparison with the release')
  ? { restart, bind, unchanged, roles, delay, status, idle, backup, databases }
  : {};
