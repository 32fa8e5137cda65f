import { spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, watch } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { readIfExists } from '../src/system/files.ts';
import { Agent, type AgentWish } from '../test/support/agent-process.ts';
import { postgresUser } from '../test/support/machine.ts';

// It adds 50 ms to every start of Node, which would flatter the ratios.
delete process.env.NODE_EXTRA_CA_CERTS;

/** An agent that has been running for this long has left its code cache behind. */
export const CODE_CACHE_MS = 3500;

export const asPostgres = { uid: postgresUser?.uid, gid: postgresUser?.gid, cwd: '/' };

export async function run(program: string, args: string[], options: SpawnOptions = {}) {
  const [code] = await once(spawn(program, args, { stdio: ['ignore', 'ignore', 'inherit'], ...options }), 'exit');
  if (code !== 0) throw new Error(`${program} exited with ${code}`);
}

/** Resolves the moment that Postgres is ready, with a function that stops it. */
export async function barePostgres(postgres: string, dataDir: string) {
  const child = spawn(postgres, ['-D', dataDir, '-k', dataDir], { ...asPostgres, stdio: 'ignore' });
  const watcher = watch(dataDir);
  const isReady = () => /^ready/m.test(readIfExists(join(dataDir, 'postmaster.pid')) ?? '');
  await new Promise<void>((resolve, reject) => {
    watcher.on('change', (_, name) => name === 'postmaster.pid' && isReady() && resolve());
    child.once('exit', (code) => reject(new Error(`bare Postgres exited with ${code}`)));
    if (isReady()) resolve();
  }).finally(() => watcher.close());
  return async () => {
    child.kill('SIGINT');
    await once(child, 'exit');
  };
}

export async function withAgent<T>(wish: AgentWish, work: (agent: Agent) => Promise<T>): Promise<T> {
  const agent = await Agent.prepare();
  try {
    return await work(await agent.run({ internalApi: false, ...wish }));
  } finally {
    await agent.dispose();
  }
}

/** The body is made beforehand, so that only the agent's work is timed. */
export async function configure(agent: Agent, body: string | Buffer) {
  const { status, body: answer } = await agent.request('POST', '/configure', body);
  if (status !== 200) throw new Error(`/configure answered ${status}: ${answer.error}`);
}

/** The longest that /status took while `work` went on. */
export async function worstStatusDelay(agent: Agent, work: Promise<unknown>) {
  let [worst, isDone] = [0, false];
  const done = work.finally(() => (isDone = true));
  while (!isDone) {
    const began = performance.now();
    await agent.status();
    worst = Math.max(worst, performance.now() - began);
    await Promise.race([sleep(10), done]);
  }
  await done;
  return worst;
}

export function residentMegabytes(pid: number) {
  return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}
