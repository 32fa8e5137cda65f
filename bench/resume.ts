import { setTimeout as sleep } from 'node:timers/promises';
import { untilSuspendable } from '../test/activity/watching.ts';
import type { Agent } from '../test/support/agent-process.ts';
import { testPostgres } from '../test/support/machine.ts';
import { APP, APP_LOGIN, localSpec } from '../test/support/specs.ts';
import { alternate, printRatio, timed } from './compare.ts';
import { barePostgres, withAgent } from './programs.ts';

const ROUNDS = 41;

async function firstQuery(agent: Agent) {
  const client = await agent.connect({ ...APP_LOGIN, port: agent.pgPort });
  await client.query('SELECT 1');
  void client.end();
}

async function post(agent: Agent, path: string) {
  const { status, body } = await agent.request('POST', path);
  if (status !== 200) throw new Error(`${path} answered ${status}: ${body.error}`);
}

/** Both sides start the same data directory, and connect the moment that they learn it is ready. */
export function resume() {
  return withAgent({ spec: localSpec(APP, { suspend_timeout_seconds: 1 }) }, async (agent) => {
    const suspend = () => untilSuspendable(agent).then(() => post(agent, '/suspend'));
    await suspend();
    const samples = await alternate(ROUNDS, {
      async ours() {
        await sleep(100);
        const ms = await timed(() => post(agent, '/resume').then(() => firstQuery(agent)));
        await suspend();
        return ms;
      },
      async bare() {
        await sleep(100);
        let stop;
        const ms = await timed(async () => {
          stop = await barePostgres(testPostgres.postgres, agent.dataDir);
          await firstQuery(agent);
        });
        await stop();
        return ms;
      },
    });
    printRatio('`/resume` until the first query', samples.ours, samples.bare, 'ms', { atMost: 1.15 });
  });
}
