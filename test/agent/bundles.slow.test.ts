import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Script } from 'node:vm';
import { expect, test } from 'vitest';
import { CodeCacheFile } from '../../src/cli/code-cache.ts';
import { CHECKOUT } from '../release/release.ts';
import { startAgent } from '../support/agent.ts';
import { scratchDirectory, testNode } from '../support/machine.ts';
import { APP, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';

test('the code cache is made again after a new kind of start, and only then', async () => {
  const dist = scratchDirectory();
  cpSync(join(CHECKOUT, 'dist'), dist, { recursive: true, filter: (path) => !/\.cache|\/types$/.test(path) });
  const cacheOf = (bundle: string) => {
    const name = readdirSync(dist).find((each) => each.startsWith(`${bundle}.`) && each.endsWith('.cache'));
    return name && { path: join(dist, name), ...statSync(join(dist, name)) };
  };
  const agent = await startAgent({ spec: null, command: [testNode, join(dist, 'compute-agent.cjs')] });
  const ofEmptyAgent = await waitUntil('there is a cache', () => cacheOf('agent'));

  expect((await agent.configure(localSpec(APP))).status).toBe(200);
  const ofStart = await waitUntil('it has grown', () =>
    [cacheOf('agent')].find(({ size }) => size > ofEmptyAgent.size),
  );

  // Another bundle's cache shows when the time for writing has come.
  await agent.stop();
  rmSync(cacheOf('fastify').path);
  await agent.restart({ spec: localSpec(APP) });
  await waitUntil('the missing cache is back', () => cacheOf('fastify'));
  await agent.stop();
  expect(cacheOf('agent')).toMatchObject({ ino: ofStart.ino, mtimeMs: ofStart.mtimeMs });
});

test('a cache in the state directory is not run if others can write it', () => {
  const file = new CodeCacheFile('/an/installation/that/cannot/be/written', 'shared.cache');
  file.write(new Script('1 + 1'), ['local/primary'], 0);
  expect(file.read().starts).toEqual(['local/primary']);
  chmodSync(join(process.env.COMPUTE_AGENT_STATE_DIR, 'code-cache/shared.cache'), 0o664);
  expect(file.read()).toBeUndefined();
});

test('a logged stack names lines of the sources', async () => {
  const slip = join(scratchDirectory(), 'slip.cjs');
  writeFileSync(
    slip,
    `const { stringify } = JSON;
     JSON.stringify = (...args) => (args[0]?.start_time && Promise.reject(new Error('a slip')), stringify(...args));`,
  );
  const agent = await startAgent({ spec: null, env: { NODE_OPTIONS: `--require ${slip}` } });
  const { stack } = await waitUntil('it is logged', () => agent.records.find(({ msg }) => msg === 'a slip'));
  const [, file, line] = /at (src\/\S+):(\d+)$/m.exec(stack);
  expect(readFileSync(join(CHECKOUT, file), 'utf8').split('\n')[Number(line) - 1]).toContain('JSON.stringify(');
  expect(stack).toMatch(/at node_modules\/fastify\/lib\/\S+\.js:\d+$/m);
});
