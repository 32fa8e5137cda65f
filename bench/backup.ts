import { rmSync } from 'node:fs';
import type { Agent, AgentWish } from '../test/support/agent-process.ts';
import { testPostgres } from '../test/support/machine.ts';
import { postgresDirectory } from '../test/support/plain-postgres.ts';
import { localSpec } from '../test/support/specs.ts';
import { alternate, printFigure, printLeftOut, printRatio, timed } from './compare.ts';
import { asPostgres, configure, run, withAgent, worstStatusDelay } from './programs.ts';
import { VERIFIER } from './specs.ts';

const WORK = '1 GB base backup, synced and checked against its manifest';
const ONE_GIGABYTE = `CREATE TABLE public.bulk AS SELECT n, repeat(md5(n::text), 30) FROM generate_series(1, 1000000) n`;

/** Runs `work` with the connection string of a server to copy. */
export function withGigabyte(work: (connstring: string) => Promise<void>) {
  const roles = [{ name: 'copier', encrypted_password: VERIFIER, options: [{ name: 'REPLICATION' }] }];
  return withAgent({ spec: localSpec({ roles, settings: { autovacuum: 'off' } }) }, async (source) => {
    await source.sql(ONE_GIGABYTE);
    await source.sql('CHECKPOINT');
    await work(`postgresql://copier:password@127.0.0.1:${source.pgPort}/postgres`);
  });
}

async function clearAway(dataDir: string) {
  rmSync(dataDir, { recursive: true });
  await run('sync', []);
}

/** The milliseconds that a new Replica takes for its base backup. */
export function copying(connstring: string, wish: AgentWish = {}, watch = (_: Agent, done: Promise<unknown>) => done) {
  return withAgent({ ...wish, spec: null }, async (replica) => {
    const body = replica.configText({ mode: 'Replica', storage: { kind: 'postgres', connstring } });
    await watch(replica, configure(replica, body));
    const { body: metrics } = await replica.request('GET', '/metrics.json');
    await replica.stop();
    await clearAway(replica.dataDir);
    return metrics.basebackup_ms;
  });
}

export async function backup() {
  const pgBasebackup = testPostgres.program('pg_basebackup');
  if (!pgBasebackup) return printLeftOut(WORK, 'pg_basebackup');

  await withGigabyte(async (connstring) => {
    let delay;
    const theirs = async () => {
      const dataDir = postgresDirectory();
      const ms = await timed(() => run(pgBasebackup, ['-c', 'fast', '-D', dataDir, '-d', connstring], asPostgres));
      await clearAway(dataDir);
      return ms;
    };
    const samples = await alternate(5, { ours: () => copying(connstring), theirs });
    // Apart, because the polling takes a good part of a core.
    await copying(connstring, {}, async (replica, done) => (delay = await worstStatusDelay(replica, done)));
    printRatio(WORK, samples.ours, samples.theirs, 'ms', { atMost: 1 });
    printFigure('Worst `/status` delay during such a backup', delay, 'ms', { under: 100 });
  });
}
