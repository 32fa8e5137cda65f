import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { START_PHASES } from '../src/telemetry/start-metrics.ts';
import { freePort } from '../test/support/machine.ts';
import { startNeonCluster } from '../test/support/neon/cluster.ts';
import { alternate, median, printFigure, printRatio, timed } from './compare.ts';
import { asPostgres, barePostgres, configure, postgresDirectory, run, withAgent } from './programs.ts';

/** A pooled compute has been waiting for a while when its spec comes. */
const POOLED_MS = 500;

export async function bind() {
  const neon = await startNeonCluster();
  const spec = neon.spec({ skip_pg_catalog_updates: true });
  const conf = `${spec.cluster.postgresql_conf}port = ${await freePort()}\n`;
  const [accounted, directories] = [[], []];

  const agentBinds = () =>
    withAgent({ spec: null, pgbin: neon.pgbin, internalApi: true }, async (agent) => {
      directories.push(agent.dataDir);
      const body = agent.configText(spec);
      await sleep(POOLED_MS);
      const ms = await timed(() => configure(agent, body));
      const { body: metrics } = await agent.request('GET', '/metrics.json');
      accounted.push((100 * START_PHASES.reduce((sum, phase) => sum + metrics[phase], 0)) / metrics.total_startup_ms);
      return ms;
    });

  const tarThenPostgres = async () => {
    const dataDir = postgresDirectory();
    directories.push(dataDir);
    writeFileSync(join(dataDir, 'postgresql.conf'), conf);
    await sleep(POOLED_MS);
    let stop;
    const ms = await timed(async () => {
      await run('tar', ['-xzf', neon.backup.path, '-C', dataDir], asPostgres);
      stop = await barePostgres(neon.pgbin, dataDir);
    });
    await stop();
    return ms;
  };

  try {
    const samples = await alternate(15, { agentBinds, tarThenPostgres });
    printRatio('Bind on the Neon stand-in', samples.agentBinds, samples.tarThenPostgres, 'ms', { atMost: 1.25 });
    printFigure('Share of a bind in the phases of `/metrics.json`', median(accounted), '%', { over: 95 });
  } finally {
    await neon.stop();
    // Only now: ext4 is slow to create files just after many were deleted.
    for (const path of directories) rmSync(path, { recursive: true, force: true });
  }
}
