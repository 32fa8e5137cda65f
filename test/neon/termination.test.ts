import { expect, test } from 'vitest';
import { describeProcess } from '../../src/system/processes.ts';
import { startAgent } from '../support/agent.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { waitUntil } from '../support/wait.ts';

const PINO_ERROR = 50;
const QUICK = { skip_pg_catalog_updates: true };

test('a postmaster that is told to stop, as by pg_ctl, ends a bound compute normally', async () => {
  const neon = await neonForTest();
  const agent = await startAgent({ pgbin: neon.pgbin, spec: null });
  await agent.configure(neon.spec(QUICK));

  const syncsAtStart = neon.build.syncs().length;
  process.kill(agent.pidFile.pid, 'SIGINT');
  expect(await agent.exited).toBe(0);
  expect(neon.build.syncs()).toHaveLength(syncsAtStart + 1);
  expect(
    Math.max(...agent.records.filter(({ source }) => source !== 'postgres').map(({ level }) => level)),
  ).toBeLessThan(PINO_ERROR);
  expect(agent.output).toContain('terminated');
});

test('a signal ends a final sync that finds no majority', async () => {
  const neon = await neonForTest();
  const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(QUICK) });
  const syncsAtStart = neon.build.syncs().length;
  neon.build.failNextSyncs('hang');
  process.kill(agent.pidFile.pid, 'SIGINT');
  const sync = await waitUntil('the sync has begun', () => neon.build.syncs()[syncsAtStart]);

  expect(await agent.stop()).toBe(0);
  expect(agent.output).toContain('could not learn the final LSN');
  expect(agent.output).not.toContain('timed out');
  await waitUntil('the sync is gone', () => !describeProcess(sync.pid));
});
