import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import autocannon from 'autocannon';
import { SignJWT } from 'jose';
import { freePort, testNode } from '../test/support/machine.ts';
import { APP, localSpec } from '../test/support/specs.ts';
import { alternate, printFigure, printRatio, timed } from './compare.ts';
import { residentMegabytes, withAgent } from './programs.ts';

const IDLE_SECONDS = 30;
/** By then V8 has given back the memory that the start took. */
export const SETTLED_MS = 15_000;

export async function requestsPerSecond(url: string, token: string) {
  const result = await autocannon({ url, headers: { authorization: `Bearer ${token}` }, connections: 10, duration: 2 });
  if (result.non2xx + result.errors > 0) throw new Error(`requests to ${url} failed`);
  return result.requests.total / result.duration;
}

/** An agent that takes JWTs, and one that it takes. */
export async function signedIn() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const token = await new SignJWT({ compute_id: 'bench' }).setProtectedHeader({ alg: 'EdDSA' }).sign(privateKey);
  const config = { jwks: { keys: [publicKey.export({ format: 'jwk' })] } };
  return { wish: { spec: localSpec(APP), config, args: ['--compute-id=bench'] }, token };
}

export async function status() {
  const { wish, token } = await signedIn();
  await withAgent(wish, async (agent) => {
    const port = await freePort();
    const bareRoute = `
      const body = ${JSON.stringify(await agent.status())};
      require('fastify')().get('/status', () => body).listen({ port: ${port}, host: '127.0.0.1' }, console.log);`;
    const bare = spawn(testNode, ['-e', bareRoute], { cwd: import.meta.dirname });
    await once(bare.stdout, 'data');
    const samples = await alternate(5, {
      ours: () => requestsPerSecond(`${agent.url}/status`, token),
      bare: () => requestsPerSecond(`http://127.0.0.1:${port}/status`, token),
    }).finally(() => bare.kill());
    printRatio('`/status` with a JWT', samples.ours, samples.bare, '/s', { atLeast: 0.6 });
  });
}

/** Of all its threads. */
function cpuSeconds(pid: number) {
  const nanoseconds = (task) => Number(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8').split(' ')[0]);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + nanoseconds(task), 0) / 1e9;
}

/** The share of one core that a process takes while `wait` lasts. */
export async function cpuPercent(pid: number, wait: () => Promise<unknown>) {
  const before = cpuSeconds(pid);
  const ms = await timed(wait);
  return (100 * (cpuSeconds(pid) - before)) / (ms / 1000);
}

export function idle() {
  return withAgent({ spec: localSpec(APP) }, async (agent) => {
    await agent.restart();
    const bare = spawn(testNode, ['-e', 'setInterval(() => {}, 500)']);
    const { pid } = agent.child;
    await sleep(SETTLED_MS);
    const [ours, theirs] = [[], []];
    const cpu = await cpuPercent(pid, async () => {
      for (let second = 0; second < IDLE_SECONDS; second++) {
        await sleep(1000);
        ours.push(residentMegabytes(pid));
        theirs.push(residentMegabytes(bare.pid));
      }
    });
    bare.kill();
    printRatio('Resident memory when idle', ours, theirs, 'MB', { atMost: 1.8 });
    printFigure('CPU when idle, of one core', cpu, '%', { under: 0.5 });
  });
}
