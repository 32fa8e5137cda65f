import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { type Agent, startAgent } from '../support/agent.ts';
import { withPort } from '../support/specs.ts';
import { addNote, copySpec, flushedLsn, notesOf, sharedSource, slotsOf } from './source.ts';

/** For a longer hunt: KILL_ROUNDS=50 npx vitest run test/replication/kills.test.ts */
const ROUNDS = Number(process.env.KILL_ROUNDS ?? 1);
const moments = fc.record({
  intoCopyMs: fc.integer({ min: 0, max: 2500 }),
  intoPromotionMs: fc.integer({ min: 0, max: 300 }),
  killsPostgres: fc.boolean(),
});
const source = sharedSource();

async function kill(agent: Agent, killsPostgres: boolean) {
  await agent.kill();
  const postmaster = agent.postgresProcesses.find(({ pid }) => pid === agent.pidFile?.pid);
  if (killsPostgres && postmaster) process.kill(postmaster.pid, 'SIGKILL');
}

it.each(fc.sample(fc.noBias(moments), { seed: 4, numRuns: ROUNDS }))(
  'loses nothing to kills $intoCopyMs ms into a copy and $intoPromotionMs ms into its promotion',
  async ({ intoCopyMs, intoPromotionMs, killsPostgres }) => {
    const [replica, primary] = ['Replica', 'Primary'].map((mode) => copySpec(source.agent.pgPort, mode, { slot: 's' }));
    const agent = await startAgent({ spec: replica, waitFor: null });
    await sleep(intoCopyMs);
    await kill(agent, killsPostgres);
    await agent.restart();
    await expect.poll(() => slotsOf(source.agent)).toEqual(['s']);

    await addNote(source.agent);
    const body = { spec: withPort(primary, agent.pgPort), wal_flush_lsn: await flushedLsn(source.agent) };
    const promotion = agent.request('POST', '/promote', body).catch(() => undefined);
    await sleep(intoPromotionMs);
    await kill(agent, killsPostgres);

    const isPromoted = JSON.parse(agent.readDataFile('compute_agent.json')).role === 'promoted';
    expect(isPromoted || (await promotion) === undefined).toBe(true);
    await agent.restart({ spec: isPromoted ? primary : replica });
    if (!isPromoted) expect((await agent.request('POST', '/promote', body)).status).toBe(200);
    const own = await addNote(agent);
    expect(await notesOf(agent)).toEqual([...(await notesOf(source.agent)), own]);
    await expect.poll(() => slotsOf(source.agent)).toEqual([]);
  },
);
