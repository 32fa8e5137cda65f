import { spawn } from 'node:child_process';
import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { RealNeon } from '../test/real-neon/cluster.ts';
import { neonPostgres, neonProgram, whyNoNeon } from '../test/real-neon/installation.ts';
import { freePort, PROGRAM } from '../test/support/machine.ts';
import { postgresDirectory } from '../test/support/plain-postgres.ts';
import { alternate, printLeftOut, printRatio, timed } from './compare.ts';
import { asPostgres, CODE_CACHE_MS, residentMegabytes } from './programs.ts';
import { names } from './specs.ts';

const ROUNDS = 15;
/** A pooled compute has been waiting for a while when its spec comes. */
const POOLED_MS = 3000;
const LIMITS = {
  'Cold start, to `running`': 1.35,
  'Cold start, to the first query': 1.25,
  'Bind an `empty` agent, to `running`': 1.15,
  'Bind, to the first query': 1.05,
  'Resident memory': 3,
  'Start with 100 roles and 30 databases, to the first query': 0.15,
  'Unchanged `/configure`': 0.03,
};

/** As a control plane does, it signs its requests. */
function credentials() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const claims = [{ alg: 'EdDSA', typ: 'JWT' }, { compute_id: 'bench' }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  const token = `${claims}.${sign(null, Buffer.from(claims), privateKey).toString('base64url')}`;
  const key = { ...publicKey.export({ format: 'jwk' }), alg: 'EdDSA', use: 'sig', kid: 'bench' };
  return {
    config: { jwks: { keys: [key] } },
    headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
  };
}

/** One run of the agent or of compute_ctl, which take the same arguments. */
async function launch(program: string, spec: object | null) {
  const [directory, { config, headers }] = [postgresDirectory(), credentials()];
  const [port, external, internal] = [await freePort(), await freePort(), await freePort()];
  const document = (given) =>
    JSON.stringify({
      spec: given && {
        ...given,
        cluster: { ...given.cluster, postgresql_conf: `${given.cluster.postgresql_conf}port = ${port}\n` },
      },
      compute_ctl_config: config,
    });
  writeFileSync(join(directory, 'config.json'), document(spec), { mode: 0o644 });
  const args = `-D ${directory}/data -C postgresql://cloud_admin@127.0.0.1:${port}/postgres -b ${neonPostgres} -i bench -c ${directory}/config.json --external-http-port ${external} --internal-http-port ${internal} --dev`;
  const env = {
    PATH: process.env.PATH,
    HOME: directory,
    OTEL_SDK_DISABLED: 'true',
    COMPUTE_AGENT_RUNTIME_DIR: join(directory, 'run'),
  };
  const began = performance.now();
  const child = spawn(program, args.split(' '), { ...asPostgres, env, stdio: 'ignore' });
  const exited = once(child, 'exit');
  const ask = async (method: string, path: string, body?: string) =>
    (await fetch(`http://127.0.0.1:${external}${path}`, { method, headers, body })).json();
  return {
    pid: child.pid,
    elapsed: () => performance.now() - began,
    async reach(state: string) {
      while ((await ask('GET', '/status').catch(() => ({}))).status !== state) {
        if (child.exitCode !== null) throw new Error(`${program} exited with ${child.exitCode}`);
        await sleep(4);
      }
    },
    async configure(given: object) {
      const answer = await ask('POST', '/configure', document(given));
      if (answer.status !== 'running') throw new Error(`${program} answered ${JSON.stringify(answer)}`);
    },
    async firstQuery() {
      const client = new pg.Client({ host: '127.0.0.1', port, user: 'cloud_admin', database: 'postgres' });
      await client.connect();
      await client.query('SELECT 1');
      await client.end();
    },
    async stop() {
      await ask('POST', '/terminate?mode=immediate').catch(() => undefined);
      await exited;
      await sleep(300);
    },
  };
}

/** Each trial gives several figures, by their rows in the table. */
async function compare(rounds: number, trial: (program: string) => Promise<Record<string, number>>) {
  const { ours, theirs } = await alternate(rounds, {
    ours: () => trial(PROGRAM),
    theirs: () => trial(neonProgram('compute_ctl')),
  });
  for (const row of Object.keys(ours[0])) {
    const column = (samples) => samples.map((figures) => figures[row]);
    printRatio(row, column(ours), column(theirs), row.includes('memory') ? 'MB' : 'ms', { atMost: LIMITS[row] });
  }
}

/** The agent and the real compute_ctl, in turns on the same real pageserver and safekeeper. */
export async function neon() {
  if (whyNoNeon()) return printLeftOut('Against compute_ctl', 'Neon (NEON_BIN and POSTGRES_DISTRIB_DIR)');
  const storage = await RealNeon.start();
  const plain = storage.spec();
  const roles = names('role', 100).map((name) => ({ name, encrypted_password: '0f'.repeat(16) }));
  const databases = roles.slice(0, 30).map(({ name }) => ({ name: `of_${name}`, owner: name }));
  const large = storage.spec({ skip_pg_catalog_updates: false, cluster: { roles, databases } });
  const [coldRunning, coldQuery, bindRunning, bindQuery, memory, catalogQuery, unchanged] = Object.keys(LIMITS);
  try {
    // The first start on Neon storage adds its code to the cache.
    const first = await launch(PROGRAM, large);
    await first.reach('running').then(() => sleep(CODE_CACHE_MS).then(first.stop));
    await compare(ROUNDS, async (program) => {
      const compute = await launch(program, plain);
      const figures = {
        [coldRunning]: await compute.reach('running').then(compute.elapsed),
        [coldQuery]: await compute.firstQuery().then(compute.elapsed),
      };
      return compute.stop().then(() => figures);
    });
    await compare(ROUNDS, async (program) => {
      const compute = await launch(program, null);
      await compute.reach('empty').then(() => sleep(POOLED_MS));
      const bound = await timed(() => compute.configure(plain));
      const figures = {
        [bindRunning]: bound,
        [bindQuery]: bound + (await timed(compute.firstQuery)),
        [memory]: await sleep(1000).then(() => residentMegabytes(compute.pid)),
      };
      return compute.stop().then(() => figures);
    });
    await compare(5, async (program) => {
      const compute = await launch(program, large);
      const started = await compute.reach('running').then(compute.firstQuery).then(compute.elapsed);
      const figures = {
        [catalogQuery]: started,
        [unchanged]: await sleep(1000).then(() => timed(() => compute.configure(large))),
      };
      return compute.stop().then(() => figures);
    });
  } finally {
    await storage.stop();
  }
}
