// RACE_ROUNDS=1000 is the full proof. RACE_SEED repeats the moments of a run, though not the machine's own timing.
import { readFileSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { type Agent, startAgent } from '../support/agent.ts';
import { APP, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { EXPORTER, EXPORTER_LOGIN, untilSuspendable } from './watching.ts';

const ROUNDS = Number(process.env.RACE_ROUNDS ?? 60);
const SEED = Number(process.env.RACE_SEED ?? 1);
/** Each round waits a second for its compute to become suspendable. */
const COMPUTES = 5;

const spec = localSpec(
  {
    ...APP,
    roles: [...APP.roles, EXPORTER],
    pg_hba: ['host app all 127.0.0.1/32 trust'],
    settings: { autovacuum: 'off', fsync: 'off', shared_buffers: '8MB', log_statement: 'mod' },
  },
  // Only the last look stands between an ignored role and the stop.
  { suspend_timeout_seconds: 1, activity: { ignore_roles: ['exporter'] } },
);

function seeded(seed: number) {
  return () => (seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}

/** Three ways to write a row. Each resolves only with Postgres's word that it is committed. */
const WRITES = [
  (client, id: number, seconds: number) => client.query(`INSERT INTO rows SELECT ${id} FROM pg_sleep(${seconds})`),
  (client, id: number, seconds: number) => client.query(`INSERT INTO rows SELECT ${id} FROM pg_sleep($1)`, [seconds]),
  async (client, id: number, seconds: number, onBegun: () => void) => {
    await client.query('BEGIN');
    onBegun();
    await sleep(seconds * 1000);
    await client.query(`INSERT INTO rows SELECT ${id} FROM pg_sleep(0)`);
    await client.query('COMMIT');
  },
];

async function race(agent: Agent, rounds: number, random: () => number, tally: Record<string, number>) {
  await agent.sql('CREATE TABLE rows (id int); GRANT ALL ON rows TO PUBLIC', { database: 'app' });
  const [acknowledged, begun] = [new Set<number>(), new Set<number>()];
  const note = (outcome: string) => (tally[outcome] = (tally[outcome] ?? 0) + 1);
  const login = () => agent.connect({ user: random() < 0.1 ? 'app' : 'exporter', database: 'app', port: agent.pgPort });
  // Clients aim at the time that a stop takes to decide on this machine, which this follows.
  let spreadMs = 60;
  let lastId = 0;

  async function arrive(open, delayMs: number) {
    const [id, write, seconds] = [++lastId, WRITES[Math.floor(random() * WRITES.length)], random() / 100];
    await sleep(delayMs);
    const client = open ?? (await login().catch(() => undefined));
    if (!client) return note('refused at connection');
    try {
      await write(client, id, seconds, () => begun.add(id));
      acknowledged.add(id);
      note(open ? 'served on an open connection' : 'served on a new connection');
    } catch {
      note('lost an idle connection');
    }
    return client;
  }

  for (let round = 0; round < rounds; round++) {
    const open = await Promise.all([login(), login()]);
    await untilSuspendable(agent);
    const arrivals = [...open, undefined, undefined].map((client) => arrive(client, random() * spreadMs));
    const served = acknowledged.size;
    const { status, body } = await agent.request('POST', '/suspend');
    expect([200, 409], JSON.stringify(body)).toContain(status);
    note(`rounds with ${status}`);
    for (const client of await Promise.all(arrivals)) await client.end?.();
    spreadMs *= acknowledged.size - served > 2 ? 1.2 : 0.9;
    if (status === 409) expect(acknowledged.size - served, 'a refusal disturbs nobody').toBe(arrivals.length);
    expect((await agent.request('POST', '/resume')).status).toBe(200);
  }

  // Postgres logs each statement as it begins it.
  const logged = [...agent.output.matchAll(/(?:statement|execute <unnamed>): INSERT INTO rows SELECT (\d+)/g)];
  for (const [, id] of logged) begun.add(Number(id));
  const stored = await agent.sql('SELECT id FROM rows', { database: 'app' });
  expect(begun, 'all that was begun was finished').toEqual(acknowledged);
  expect(new Set(stored.map(({ id }) => id)), 'all that was acknowledged is there').toEqual(acknowledged);
  expect(agent.output).not.toContain('not properly shut down');
}

test(`no statement is cut off in ${ROUNDS} races with /suspend`, { timeout: 120_000 + ROUNDS * 3000 }, async () => {
  const agents = await Promise.all(Array.from({ length: COMPUTES }, () => startAgent({ spec })));
  const tally = {};
  await Promise.all(agents.map((agent, index) => race(agent, ROUNDS / COMPUTES, seeded(SEED + index * 7919), tally)));
  console.log(tally);
  // A race that one side always wins proves nothing.
  expect(Object.keys(tally)).toEqual(
    expect.arrayContaining(['rounds with 200', 'served on an open connection', 'lost an idle connection']),
  );
});

test('an agent that is killed during its last look leaves nothing frozen', async () => {
  const agent = await startAgent({ spec });
  const isStopped = (pid: number) => /^State:\tT/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));
  const mayBeStopped = (pid: number) => {
    try {
      return isStopped(pid);
    } catch {
      return false;
    }
  };
  // The look takes milliseconds, so it may take several suspensions to catch the agent in one.
  const client = await waitUntil(
    'the agent is caught with Postgres frozen',
    async () => {
      await agent.request('POST', '/resume');
      const idle = await agent.connect(EXPORTER_LOGIN);
      await untilSuspendable(agent);
      const [postmaster, stops] = [agent.pidFile.pid, () => agent.output.split('is now suspending').length];
      const stopsBefore = stops();
      let isOver = false;
      const suspending = agent.request('POST', '/suspend').then(
        () => (isOver = true),
        () => undefined,
      );
      while (!isOver && !mayBeStopped(idle.processID)) await nextTurn();
      agent.child.kill('SIGSTOP');
      await waitUntil('the agent is still', () => isStopped(agent.child.pid));
      await sleep(0).then(nextTurn);
      if (mayBeStopped(postmaster) && mayBeStopped(idle.processID) && stops() === stopsBefore) return idle;
      agent.child.kill('SIGCONT');
      await suspending;
    },
    200_000,
  );
  await agent.kill();

  expect((await client.query('SELECT 1 AS open')).rows).toEqual([{ open: 1 }]);
  expect(await agent.sql('SELECT 1 AS new')).toEqual([{ new: 1 }]);
  await agent.restart();
});
