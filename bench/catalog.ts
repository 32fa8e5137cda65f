import { randomUUID } from 'node:crypto';
import type { Agent } from '../test/support/agent-process.ts';
import { localSpec } from '../test/support/specs.ts';
import { alternate, printFigure, printRatio, timed } from './compare.ts';
import { configure, withAgent, worstStatusDelay } from './programs.ts';
import { largeSpec, MD5_DIGEST, names, VERIFIER } from './specs.ts';

const admin = (agent: Agent, database = 'postgres') =>
  agent.connect({ host: agent.pidFile.socketDirectory, user: 'cloud_admin', database });

const applying = (agent: Agent, spec: object) => {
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

export function newRoles() {
  return withAgent({ spec: localSpec() }, async (agent) => {
    const client = await admin(agent);
    let rounds = 0;
    /** Every round begins with the same catalog, and with names that the agent has not seen. */
    const thenDrop =
      (count, create, password = MD5_DIGEST) =>
      async () => {
        const prefix = `round${rounds++}`;
        const figure = await create(prefix, count, password);
        await client.query(`DROP ROLE ${names(prefix, count).join(', ')}`);
        await client.query('VACUUM pg_authid');
        return figure;
      };
    const bySpec = (prefix, count, password) => applying(agent, largeSpec(count, 0, prefix, password));
    const oneByOne = (prefix, count, password) =>
      timed(async () => {
        for (const name of names(prefix, count)) await client.query(`CREATE ROLE ${name} LOGIN PASSWORD '${password}'`);
      });
    const samples = await alternate(9, {
      oneByOne: thenDrop(1000, oneByOne),
      thousand: thenDrop(1000, bySpec),
      tenThousand: thenDrop(10_000, bySpec),
    });
    printRatio('1,000 new roles, MD5 passwords', samples.thousand, samples.oneByOne, 'ms', { faster: 2 });
    printRatio('10,000 new roles against 1,000', samples.tenThousand, samples.thousand, 'ms', { atMost: 12 });

    const scram = await alternate(
      3,
      { oneByOne: thenDrop(1000, oneByOne, VERIFIER), ours: thenDrop(1000, bySpec, VERIFIER) },
      { warmUps: 0 },
    );
    printRatio('1,000 new roles, SCRAM verifiers', scram.ours, scram.oneByOne, 'ms', { faster: 2 });

    const delay = await thenDrop(10_000, (...wanted) => worstStatusDelay(agent, bySpec(...wanted)))();
    printFigure('Worst `/status` delay while 10,000 roles are applied', delay, 'ms', { under: 100 });
  });
}

export function newDatabases() {
  return withAgent({ spec: largeSpec(100, 0) }, async (agent) => {
    const client = await admin(agent);
    const thenDrop = (create) => async () => {
      const ms = await create();
      await client.query('CHECKPOINT');
      for (const name of names('db', 100)) await client.query(`DROP DATABASE ${name}`);
      return ms;
    };
    const oneByOne = async () => {
      for (const [index, name] of names('db', 100).entries())
        await client.query(`CREATE DATABASE ${name} OWNER role_${index}`);
    };
    const samples = await alternate(5, {
      ours: thenDrop(() => applying(agent, largeSpec(100, 100))),
      oneByOne: thenDrop(() => timed(oneByOne)),
    });
    printRatio('100 new databases', samples.ours, samples.oneByOne, 'ms', { atMost: 1.1 });
  });
}
