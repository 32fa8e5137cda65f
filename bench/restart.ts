import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { START_PHASES } from '../src/telemetry/start-metrics.ts';
import type { Agent } from '../test/support/agent-process.ts';
import { testNode, testPostgres } from '../test/support/machine.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { alternate, median, printFigure, printRatio, timed } from './compare.ts';
import { barePostgres, run, withAgent } from './programs.ts';
import { largeSpec, VERIFIER } from './specs.ts';

const ROUNDS = 31;

/** From exec until /status says `running`. It is asked at once, and again when the log says so: polling would take a core. */
export async function agentRestart(agent: Agent, onMetrics = undefined) {
  const ms = await timed(async () => {
    await agent.run({ ...agent.wish, spec: undefined, args: ['--config', agent.configFile], waitFor: null });
    await once(agent.child.stdout, 'data');
    await agent.status();
    while (!/"status":"(running|failed)"/.test(agent.output)) await once(agent.child.stdout, 'data');
    if ((await agent.status()).status !== 'running') throw new Error(agent.output);
  });
  onMetrics?.((await agent.request('GET', '/metrics.json')).body);
  await agent.stop();
  return ms;
}

async function nodeThenPostgres(dataDir: string) {
  let stop;
  const ms = await timed(async () => {
    await run(testNode, ['-e', '0']);
    stop = await barePostgres(testPostgres.postgres, dataDir);
  });
  await stop();
  return ms;
}

export function restart() {
  return withAgent({ spec: localSpec(APP) }, (small) =>
    withAgent({ spec: largeSpec(1000, 100, 'role', VERIFIER) }, async (large) => {
      await Promise.all([small.stop(), large.stop()]);
      await run('sync', []);
      const accounted = [];
      const note = (metrics) =>
        accounted.push((100 * START_PHASES.reduce((sum, phase) => sum + metrics[phase], 0)) / metrics.total_startup_ms);
      const rested = (trial) => () => sleep(50).then(trial);
      const samples = await alternate(ROUNDS, {
        floor: rested(() => nodeThenPostgres(small.dataDir)),
        small: rested(() => agentRestart(small, note)),
        large: rested(() => agentRestart(large)),
      });
      printRatio('Restart on local data', samples.small, samples.floor, 'ms', { atMost: 1.6 });
      printRatio('Restart with 1,000 roles and 100 databases', samples.large, samples.small, 'ms', { atMost: 1.3 });
      printFigure('Share of a restart in the phases of `/metrics.json`', median(accounted), '%', { over: 95 });
    }),
  );
}
