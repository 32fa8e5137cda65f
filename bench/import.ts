import { readFileSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { testPostgres } from '../test/support/machine.ts';
import { PlainPostgres } from '../test/support/plain-postgres.ts';
import { alternate, printLeftOut, printRatio, timed } from './compare.ts';
import { configure, run, withAgent } from './programs.ts';
import { names } from './specs.ts';
const WORK = '1 GB import, in 8 tables';
const JOBS = `${Math.min(availableParallelism(), 8)}`;

async function filledSource(rowsPerTable: number) {
  const source = await PlainPostgres.create({ settings: { autovacuum: 'off', max_wal_size: '256MB' } });
  await source.sql('CREATE ROLE maker LOGIN');
  await source.sql('CREATE DATABASE shop OWNER maker');
  for (const table of names('bulk', 8)) {
    const fill = `CREATE TABLE ${table} AS SELECT n, repeat(md5(n::text), 30) FROM generate_series(1, ${rowsPerTable}) n; ALTER TABLE ${table} ADD PRIMARY KEY (n)`;
    await source.sql(fill, { database: 'shop', user: 'maker' });
  }
  await source.sql('VACUUM', { database: 'shop' });
  return { source, connstring: `host=127.0.0.1 port=${source.port} user=maker` };
}

/** Gives the time from the spec until `running`, initdb included, and the agent's peak memory. */
function imported(connstring: string) {
  return withAgent({ spec: null }, async (agent) => {
    const body = agent.configText({
      storage: { kind: 'import', connstring, databases: ['shop'] },
      cluster: { roles: [{ name: 'maker' }] },
    });
    const ms = await timed(() => configure(agent, body));
    const megabytes = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${agent.child.pid}/status`, 'utf8'))[1]) / 1024;
    await agent.stop();
    rmSync(agent.dataDir, { recursive: true });
    await run('sync', []);
    return { ms, megabytes };
  });
}

/** Into a running Postgres with its default settings. */
async function dumpAndRestore(connstring: string) {
  const target = await PlainPostgres.create({ settings: { fsync: 'on' } });
  await target.sql('CREATE ROLE maker');
  await target.sql('CREATE DATABASE shop OWNER maker');
  const dump = join(target.home, 'dump');
  const ms = await timed(async () => {
    await run(testPostgres.program('pg_dump'), ['-Fd', '-j', JOBS, '-f', dump, '-d', `${connstring} dbname=shop`]);
    await run(testPostgres.program('pg_restore'), ['-j', JOBS, '-d', `${target.connstring} dbname=shop`, dump]);
  });
  target.dispose();
  await run('sync', []);
  return ms;
}

export async function importing() {
  if (!testPostgres.program('pg_dump')) return printLeftOut(WORK, 'pg_dump');
  const [large, small] = [await filledSource(125_000), await filledSource(12_500)];
  try {
    const trials = {
      ours: () => imported(large.connstring),
      theirs: () => dumpAndRestore(large.connstring),
      tenth: () => imported(small.connstring),
    };
    const { ours, theirs, tenth } = await alternate(3, trials, { warmUps: 0 });
    printRatio(
      WORK,
      ours.map(({ ms }) => ms),
      theirs,
      'ms',
      { atMost: 1.1 },
    );
    const memoryOf = (samples) => samples.map(({ megabytes }) => megabytes);
    printRatio("The agent's peak memory in it, against a tenth of the size", memoryOf(ours), memoryOf(tenth), 'MB', {
      atMost: 1.2,
    });
  } finally {
    for (const { source } of [large, small]) source.dispose();
  }
}
