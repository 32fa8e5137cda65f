import { randomUUID } from 'node:crypto';
import type { Agent } from '../test/support/agent-process.ts';
import { localSpec } from '../test/support/specs.ts';
import { alternate, printFigure, printRatio, timed } from './compare.ts';
import { configure, withAgent, worstStatusDelay } from './programs.ts';
import { largeSpec, MD5_DIGEST, names, VERIFIER } from './specs.ts';

const admin = (agent: Agent, database = 'postgres') =>
  agent.connect({ host: agent.pidFile.socketDirectory, user: 'cloud_admin', database });

export const applying = (agent: Agent, spec: object) => {
  const body = Buffer.from(agent.configText(spec));
  return timed(() => configure(agent, body));
};

async function enterEachDatabase(agent: Agent) {
  for (const database of names('db', 100)) {
    const client = await admin(agent, database);
    await client.query('SELECT 1');
    await client.end();
  }
}

export function unchangedGrants() {
  const spec = largeSpec(101, 100);
  for (const database of spec.cluster.databases) database.grants = [{ role: 'role_100', access: 'write' }];
  return withAgent({ spec }, async (agent) => {
    const samples = await alternate(15, {
      visits: () => timed(() => enterEachDatabase(agent)),
      same: () => applying(agent, spec),
    });
    printRatio('Unchanged spec, grants in each of 100 databases', samples.same, samples.visits, 'ms', { faster: 20 });
  });
}

export function unchanged() {
  const [spec, tenfoldSpec] = [1000, 10_000].map((roles) => largeSpec(roles, 100, 'role', VERIFIER));
  return withAgent({ spec }, (agent) =>
    withAgent({ spec: tenfoldSpec }, async (tenfold) => {
      const visitEach = () => enterEachDatabase(agent);
      const samples = await alternate(15, {
        visits: () => timed(visitEach),
        same: () => applying(agent, spec),
        tenfold: () => applying(tenfold, tenfoldSpec),
      });
      const reread = await alternate(15, {
        visits: () => timed(visitEach),
        fresh: () => applying(agent, { ...spec, operation_uuid: randomUUID() }),
      });
      await agent.sql('ALTER ROLE role_999 PASSWORD NULL');
      await applying(agent, spec);
      const [{ rolpassword }] = await agent.sql(`SELECT rolpassword FROM pg_authid WHERE rolname = 'role_999'`);
      if (rolpassword !== VERIFIER) throw new Error('drift was not repaired');

      printRatio('Unchanged spec, 1,000 roles and 100 databases', samples.same, samples.visits, 'ms', { faster: 30 });
      printRatio('The same, with a new `operation_uuid` each time', reread.fresh, reread.visits, 'ms', { faster: 30 });
      printRatio('Unchanged, 10,000 roles against 1,000', samples.tenfold, samples.same, 'ms', { atMost: 12 });
    }),
  );
}

let roleRounds = 0;

/** Every round begins with the same catalog, and with names that the agent has not seen. */
async function thenDropRoles(agent: Agent, count: number, create: (prefix: string) => Promise<number>) {
  const prefix = `round${roleRounds++}`;
  const figure = await create(prefix);
  await agent.sql(`DROP ROLE ${names(prefix, count).join(', ')}`);
  await agent.sql('VACUUM pg_authid');
  return figure;
}

export const creatingRoles = (agent: Agent, count: number, password = MD5_DIGEST) =>
  thenDropRoles(agent, count, (prefix) => applying(agent, largeSpec(count, 0, prefix, password)));

export const delayWhileCreatingRoles = (agent: Agent) =>
  thenDropRoles(agent, 10_000, (prefix) => worstStatusDelay(agent, applying(agent, largeSpec(10_000, 0, prefix))));

export function newRoles() {
  return withAgent({ spec: localSpec() }, async (agent) => {
    const client = await admin(agent);
    const oneByOne = (password: string) => () =>
      thenDropRoles(agent, 1000, (prefix) =>
        timed(async () => {
          for (const name of names(prefix, 1000))
            await client.query(`CREATE ROLE ${name} LOGIN PASSWORD '${password}'`);
        }),
      );
    const samples = await alternate(9, {
      oneByOne: oneByOne(MD5_DIGEST),
      thousand: () => creatingRoles(agent, 1000),
      tenThousand: () => creatingRoles(agent, 10_000),
    });
    printRatio('1,000 new roles, MD5 passwords', samples.thousand, samples.oneByOne, 'ms', { faster: 2 });
    printRatio('10,000 new roles against 1,000', samples.tenThousand, samples.thousand, 'ms', { atMost: 12 });

    const scram = await alternate(
      3,
      { oneByOne: oneByOne(VERIFIER), ours: () => creatingRoles(agent, 1000, VERIFIER) },
      { warmUps: 0 },
    );
    printRatio('1,000 new roles, SCRAM verifiers', scram.ours, scram.oneByOne, 'ms', { faster: 2 });

    const delay = await delayWhileCreatingRoles(agent);
    printFigure('Worst `/status` delay while 10,000 roles are applied', delay, 'ms', { under: 100 });
  });
}

async function thenDropDatabases(agent: Agent, create: () => Promise<number>) {
  const ms = await create();
  const client = await admin(agent);
  await client.query('CHECKPOINT');
  for (const name of names('db', 100)) await client.query(`DROP DATABASE ${name}`);
  await client.end();
  return ms;
}

export const creatingDatabases = (agent: Agent) => thenDropDatabases(agent, () => applying(agent, largeSpec(100, 100)));

export function newDatabases() {
  return withAgent({ spec: largeSpec(100, 0) }, async (agent) => {
    const client = await admin(agent);
    const oneByOne = async () => {
      for (const [index, name] of names('db', 100).entries())
        await client.query(`CREATE DATABASE ${name} OWNER role_${index}`);
    };
    const samples = await alternate(5, {
      ours: () => creatingDatabases(agent),
      oneByOne: () => thenDropDatabases(agent, () => timed(oneByOne)),
    });
    printRatio('100 new databases', samples.ours, samples.oneByOne, 'ms', { atMost: 1.1 });
  });
}
