import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Agent, startAgent, startSharedAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { scratchDirectory } from '../support/machine.ts';
import { startNeonCluster } from '../support/neon/cluster.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { metric } from './support/metrics.ts';
import { systemProgram } from './support/programs.ts';

/** An autovacuum worker would be activity. */
const QUIET = { autovacuum: false };

const installed = (name: string, version: string, bySuperuser: number) =>
  `compute_installed_extensions{extension_name="${name}",version="${version}",owned_by_superuser="${bySuperuser}"}`;

describe('metrics', () => {
  let agent: Agent;
  const scrape = async () => (await fetch(`${agent.url}/metrics`)).text();
  beforeAll(async () => {
    const args = ['--installed-extensions-collection-interval', '0'];
    agent = await startSharedAgent({ spec: localSpec({ ...APP, settings: QUIET }), args, env: { BUILD_TAG: 'tag7' } });
  });
  afterAll(() => agent?.stop());

  test('need no token, and agree with the other routes', async () => {
    expect(await scrape()).toContain('compute_ctl_up{build_tag="tag7",status="running"} 1\n');
    const { body } = await agent.request('GET', '/metrics.json');
    expect(await metric(agent, 'compute_agent_start_seconds')).toBe(body.total_startup_ms / 1000);
    expect(await metric(agent, 'compute_agent_start_phase_seconds{phase="initdb"}')).toBe(body.initdb_ms / 1000);
    expect(await metric(agent, 'compute_ctl_lfc_prewarms_total')).toBe(0);

    await agent.configure(localSpec({ ...APP, settings: { ...QUIET, max_connections: 77 } }));
    expect(await metric(agent, 'compute_agent_pending_restart_settings')).toBe(1);
    expect(await metric(agent, 'compute_agent_last_apply_seconds')).toBeGreaterThan(0);
  });

  test('counting extensions is not activity, but a user is', async () => {
    const idleSeconds = () => metric(agent, 'compute_agent_idle_seconds');
    const lastActive = (await agent.status()).last_active;
    // Each scrape counts anew, and a session takes up to two seconds to show in the statistics.
    await expect.poll(idleSeconds, { interval: 100 }).toBeGreaterThan((await idleSeconds()) + 3);
    expect((await agent.status()).last_active).toBe(lastActive);

    const client = await agent.connect(APP_LOGIN);
    await client.query("CREATE EXTENSION citext VERSION '1.6'");
    await expect.poll(() => metric(agent, installed('citext', '1.6', 0))).toBe(1);
    expect(await metric(agent, installed('plpgsql', '1.0', 1))).toBe(3);
    await expect.poll(() => metric(agent, 'compute_agent_last_active_timestamp_seconds')).toBeGreaterThan(1.7e9);
    await client.query('DROP EXTENSION citext');
    await expect.poll(scrape).not.toContain('citext');
  });

  test.runIf(available('promtool', systemProgram('promtool')))(
    "promtool objects only to compute_ctl's names",
    async () => {
      const { stdout, stderr } = spawnSync('promtool', ['check', 'metrics'], {
        input: await scrape(),
        encoding: 'utf8',
      });
      expect((stdout + stderr).trim().split('\n').sort()).toEqual([
        'compute_pg_current_downtime_ms metric names should not contain abbreviated units',
        'compute_pg_downtime_ms_total metric names should not contain abbreviated units',
      ]);
    },
  );

  test("/autoscaling_metrics passes on the answer of the extension's socket", async () => {
    const ask = () => fetch(`${agent.url}/autoscaling_metrics`);
    const refused = await ask();
    expect([refused.status, await refused.text()]).toEqual([500, expect.stringContaining('neon-communicator.socket')]);

    const server = createServer(({ url }, response) =>
      response.writeHead(203, { 'content-type': 'text/x-own' }).end(url),
    );
    await once(server.listen(join(agent.dataDir, 'neon-communicator.socket')), 'listening');
    onTestFinished(() => void server.close());
    const answer = await ask();
    expect([answer.status, await answer.text()]).toEqual([203, '/autoscaling_metrics']);
    expect(answer.headers.get('content-type')).toContain('text/x-own');
  });
});

test('an empty agent has metrics, and a static compute those of its lease', async () => {
  const neon = await startNeonCluster();
  onTestFinished(() => neon.stop());
  const agent = await startAgent({ spec: null, pgbin: neon.pgbin, env: { BUILD_TAG: '' } });
  expect(await metric(agent, 'compute_ctl_up{build_tag="latest",status="empty"}')).toBe(1);
  await agent.configure(neon.spec({ mode: { Static: neon.lsn } }));
  await expect.poll(() => metric(agent, 'compute_agent_lease_state{state="held"}')).toBe(1);
  const expiry = Date.parse((await agent.status()).lease.valid_until) / 1000;
  expect(await metric(agent, 'compute_agent_lease_expiry_timestamp_seconds')).toBe(expiry);
});

test('a replica has the metrics of its replication until it is promoted', async () => {
  const roles = [{ ...APP.roles[0], options: [{ name: 'REPLICATION' }] }];
  const primary = await startAgent({ spec: localSpec({ roles, pg_hba: ['host replication app 127.0.0.1/32 trust'] }) });
  const storage = { kind: 'postgres', connstring: `postgresql://app:app-password@127.0.0.1:${primary.pgPort}` };
  const replica = await startAgent({ spec: { storage, mode: 'Replica' } });
  await expect.poll(() => metric(replica, 'compute_agent_replication_state{state="streaming"}')).toBe(1);
  await expect.poll(() => metric(replica, 'compute_agent_replication_lag_bytes')).toBe(0);

  // Off Neon storage, not even a loaded file cache stands in the way of a promotion.
  await replica.request('GET', '/lfc/prewarm');
  await replica.request('POST', '/promote', replica.configText({ storage }));
  expect(await metric(replica, 'compute_agent_replication_lag_bytes')).toBeUndefined();
  expect((await replica.status()).mode).toBe('Primary');
});

test('an agent that is asked for no companion loads none of their libraries', async () => {
  const directory = scratchDirectory();
  const [preload, report] = [join(directory, 'preload.cjs'), join(directory, 'loaded')];
  const write = `require('fs').writeFileSync('${report}', Object.keys(require.cache).join('\\n'))`;
  writeFileSync(preload, `process.on('exit', () => ${write});`);
  const agent = await startAgent({ spec: localSpec(APP), env: { NODE_OPTIONS: `--require ${preload}` } });
  const loadedAtExit = async () => {
    await agent.stop();
    return [
      ...new Set(
        readFileSync(report, 'utf8').match(
          /(?<=node_modules\/)(ws|chokidar|cron|prom-client|zstddec|@hpcc-js|@opentelemetry\/sdk[\w-]+)(?=\/)/g,
        ),
      ),
    ];
  };
  expect(await loadedAtExit()).toEqual([]);
  await agent.restart();
  await agent.request('GET', '/metrics');
  expect(await loadedAtExit()).toEqual(['prom-client']);
});
