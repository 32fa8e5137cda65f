import { expect } from 'vitest';
import { localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { BASE_SPEC, CLUSTER, type Round } from './round.ts';
import { strike } from './strike.ts';

/** The writer does not keep this compute awake, so its statements meet every suspension. */
const DROWSY = localSpec(CLUSTER, {
  suspend_timeout_seconds: 1,
  activity: { ignore_roles: ['app'], ignore_databases: ['app', 'postgres'] },
});

/** Suspensions and resumptions that race with each other, with writes, with changes and with kills. */
export async function suspensions(round: Round) {
  const { random } = round;
  const agent = await round.start({ spec: DROWSY });
  await round.writer.writeTo(agent.pgPort);
  // The log tells of its start, since a poll could miss the one second for which it is `running`.
  if (random.chance(0.5)) {
    await round.run(agent, { spec: DROWSY, args: ['--auto-suspend'], waitFor: null });
    await waitUntil('it has started', () => agent.output.includes('is now running'));
  }
  const ask = (path: string, body?: string) => round.answer(agent, agent.request('POST', path, body));
  const requests = {
    suspend: async () => expect([200, 409, 412]).toContain((await ask('/suspend')).status),
    resume: async () => expect((await ask('/resume')).status).toBe(200),
    configure: async () => expect([200, 412]).toContain((await ask('/configure', agent.configText(DROWSY))).status),
  };
  await Promise.all(
    random.some(40, ['suspend', 'suspend', 'suspend', 'resume', 'configure']).map(async (name) => {
      await random.moment(4000);
      round.note(name);
      await requests[name]();
    }),
  );

  await ask('/resume');
  await waitUntil('it is suspended', async () => (await ask('/suspend')).status === 200);
  expect([(await agent.status()).status, agent.postgresProcesses]).toEqual(['suspended', []]);
  const resumed = ask('/resume');
  if (random.chance(0.5)) await resumed.then(() => random.moment(2000));
  await strike(round, agent, 'a suspension or a resumption', 100, Promise.all([resumed, ask('/suspend')]));
  await round.run(agent, { spec: BASE_SPEC });
  await round.expectWhole(agent, BASE_SPEC);
}
