import { expect } from 'vitest';
import type { Agent } from '../support/agent.ts';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

export const EXPORTER = { name: 'exporter', encrypted_password: scramVerifier('exporter-password') };
export const EXPORTER_LOGIN = { user: 'exporter', password: 'exporter-password', database: 'app' };

export const activityOf = async (agent: Agent) => (await agent.request('GET', '/activity')).body;

export const untilActivity = (agent: Agent, what: string, holds: (activity) => unknown) =>
  waitUntil(what, async () => [await activityOf(agent)].find(holds));

export const untilSuspendable = (agent: Agent) => untilActivity(agent, 'it is suspendable', (now) => now.suspendable);

export const untilBusy = (agent: Agent) => untilActivity(agent, 'work is seen', (now) => now.keeping_awake.length > 0);

/** Does `work` again and again for longer than the statistics take to show it, and expects no activity from it. */
export async function expectUnnoticed(agent: Agent, work: () => Promise<unknown>) {
  const before = await untilSuspendable(agent);
  const after = await waitUntil('1.5 s have passed', async () => {
    await work();
    const now = await activityOf(agent);
    return (now.idle_seconds > before.idle_seconds + 1.5 || now.last_active !== before.last_active) && now;
  });
  expect(after).toMatchObject({ last_active: before.last_active, last_active_cause: before.last_active_cause });
}

/** Gives the activity that `work` caused on an idle compute. */
export async function noticed(agent: Agent, work: () => Promise<unknown>) {
  const before = await untilSuspendable(agent);
  await work();
  return untilActivity(agent, 'it is noticed', (now) => now.last_active !== before.last_active);
}
