import { expect } from 'vitest';
import type { Agent } from '../support/agent-process.ts';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { BASE_SPEC, CLUSTER, copyOf, type Round } from './round.ts';
import { strike } from './strike.ts';

/** Each generation replaces the database `scratch`, renames a role, deletes one and adds many. */
function generation(number: number) {
  const added = Array.from({ length: 200 }, (_, index) => ({ name: `role_${number}_${index}` }));
  return localSpec(
    {
      roles: [...CLUSTER.roles, { name: `owner_${number}` }, ...added],
      databases: [...CLUSTER.databases, { name: 'scratch', owner: `owner_${number}` }],
      settings: { ...CLUSTER.settings, work_mem: `${number + 1}MB` },
    },
    {
      operation_uuid: `generation-${number}`,
      delta_operations: [
        { action: 'delete_db', name: 'scratch' },
        { action: 'rename_role', name: `owner_${number - 1}`, new_name: `owner_${number}` },
        { action: 'delete_role', name: `role_${number - 1}_0` },
      ],
    },
  );
}

export async function killsOnLocalData(round: Round) {
  let number = 1;
  const agent = await round.start({ spec: generation(number), waitFor: null });
  round.writer.awaitsGrants = true;
  await round.writer.writeTo(agent.pgPort);
  await strike(round, agent, 'initdb and the first start', 1800);

  const phases = {
    start: async () => {
      await round.run(agent, { spec: generation(number), waitFor: null });
      await strike(round, agent, 'start', 400);
    },
    apply: () => strike(round, agent, 'apply', 400, round.answer(agent, agent.configure(generation(++number)))),
    restart: () => strike(round, agent, 'restart', 300, round.answer(agent, agent.request('POST', '/restart'))),
    termination: () =>
      strike(round, agent, 'termination', 60, round.answer(agent, agent.request('POST', '/terminate'))),
  };
  let marked = 0;
  const recover = async () => {
    await round.run(agent, { spec: generation(number) });
    await round.expectWhole(agent, generation(number));
    // A delete that ran again would take the table of its own generation; one that never ran would leave an older one.
    const tables = await agent.sql(`SELECT tablename FROM pg_tables WHERE schemaname = 'public'`, {
      database: 'scratch',
    });
    expect(tables).toEqual(marked === number ? [{ tablename: `made_in_${number}` }] : []);
    await agent.sql(`CREATE TABLE IF NOT EXISTS public.made_in_${(marked = number)} ()`, { database: 'scratch' });
  };
  for (const phase of round.random.some(4, ['start', 'apply', 'apply', 'restart', 'termination'])) {
    await recover();
    await phases[phase]();
  }
  await recover();
}

export function expectNoSlot(source: Agent) {
  return waitUntil(
    'no slot is left',
    async () => (await source.sql('TABLE pg_replication_slots')).length === 0,
    20_000,
  );
}

export async function killsOnReplica(round: Round) {
  const source = await round.start({ spec: BASE_SPEC });
  await round.writer.writeTo(source.pgPort);
  await round.writer.awaitProgress();
  const slot = round.random.pick([undefined, 'follower']);
  const [replicaSpec, primarySpec] = [copyOf(source.pgPort, 'Replica', slot), copyOf(source.pgPort, 'Primary', slot)];

  const replica = await round.newAgent();
  for (const phase of ['download', 'download or resumption']) {
    await round.run(replica, { spec: replicaSpec, waitFor: null });
    await strike(round, replica, phase, 1500);
  }
  await round.run(replica, { spec: replicaSpec });

  await round.writer.writeTo(replica.pgPort);
  const [{ lsn }] = await source.sql('SELECT pg_current_wal_flush_lsn() AS lsn');
  const promote = () =>
    replica.request('POST', '/promote', { ...JSON.parse(replica.configText(primarySpec)), wal_flush_lsn: lsn });
  await strike(round, replica, 'promotion', 300, round.answer(replica, promote()));

  // Either it is still a replica, or it says what it has become.
  await round.run(replica, { spec: replicaSpec, waitFor: null });
  const { status, error } = await round.outcome(replica);
  if (status === 'running') {
    expect((await promote()).body).toMatchObject({ status: 'completed' });
  } else {
    expect(error).toMatch(/was promoted.*give mode Primary/);
    await round.run(replica, { spec: primarySpec });
  }
  await round.expectWhole(replica, primarySpec);
  await expectNoSlot(source);
}
