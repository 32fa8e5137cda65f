import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findProgram } from '../src/system/programs.ts';
import type { Agent } from '../test/support/agent-process.ts';
import { freePort, testPostgres } from '../test/support/machine.ts';
import { postgresDirectory } from '../test/support/plain-postgres.ts';
import { APP, APP_LOGIN, localSpec } from '../test/support/specs.ts';
import { waitUntil } from '../test/support/wait.ts';
import { alternate, printLeftOut, printRatio, timed } from './compare.ts';
import { asPostgres, run, withAgent } from './programs.ts';

const WORK = 'Restart until the first query, against Patroni';

async function firstQuery(agent: Agent) {
  for (const giveUpAt = performance.now() + 60_000; ; await sleep(10)) {
    try {
      const client = await agent.connect({ ...APP_LOGIN, port: agent.pgPort });
      await client.query('SELECT 1');
      return void client.end();
    } catch (error) {
      if (performance.now() > giveUpAt) throw error;
    }
  }
}

async function startEtcd(etcd: string) {
  const [client, peer] = [`127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const args = [
    ...['--data-dir', postgresDirectory(), '--initial-cluster', `default=${peer}`],
    ...['--listen-client-urls', `http://${client}`, '--advertise-client-urls', `http://${client}`],
    ...['--listen-peer-urls', peer, '--initial-advertise-peer-urls', peer],
  ];
  const child = spawn(etcd, args, { stdio: 'ignore' });
  await waitUntil('etcd is up', async () => (await fetch(`http://${client}/health`)).ok);
  return { child, address: client };
}

/** Patroni gets a copy of the agent's cluster, and an etcd that is up already. */
async function patroniConfig(agent: Agent, etcdAddress: string) {
  const dataDir = postgresDirectory();
  await run('cp', ['-a', `${agent.dataDir}/.`, dataDir]);
  const [api, listen] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${agent.pgPort}`];
  const path = join(dirname(dataDir), 'patroni.yml');
  const postgresql = {
    ...{ listen, connect_address: listen, data_dir: dataDir, pgpass: join(dataDir, 'pgpass'), use_unix_socket: true },
    bin_dir: dirname(realpathSync(testPostgres.postgres)),
    authentication: { superuser: { username: 'cloud_admin' }, replication: { username: 'cloud_admin' } },
    parameters: { unix_socket_directories: dataDir },
  };
  const rest = { scope: 'bench', name: 'one', etcd3: { host: etcdAddress }, watchdog: { mode: 'off' } };
  writeFileSync(path, JSON.stringify({ ...rest, postgresql, restapi: { listen: api, connect_address: api } }));
  return { path, api };
}

export async function patroni() {
  const [program, etcdProgram] = [findProgram('patroni'), findProgram('etcd')];
  if (!program || !etcdProgram) return printLeftOut(WORK, 'patroni and etcd');
  const etcd = await startEtcd(etcdProgram);
  await withAgent({ spec: localSpec(APP) }, async (agent) => {
    await agent.stop();
    const { path, api } = await patroniConfig(agent, etcd.address);
    const ours = async () => {
      const ms = await timed(() => agent.restart({ waitFor: null }).then(firstQuery));
      await agent.stop();
      return ms;
    };
    const theirs = async () => {
      const child = spawn(program, [path], { ...asPostgres, stdio: 'ignore' });
      try {
        const ms = await timed(() => firstQuery(agent));
        await waitUntil('Patroni leads', async () => (await fetch(`http://${api}/primary`)).ok);
        return ms;
      } finally {
        child.kill();
        await once(child, 'exit');
      }
    };
    const samples = await alternate(5, { ours, theirs });
    printRatio(WORK, samples.ours, samples.theirs, 'ms');
  }).finally(() => etcd.child.kill());
}
