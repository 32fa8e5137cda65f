import { once } from 'node:events';
import { existsSync, readdirSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { type Agent, startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { freePort, scratchDirectory, testPostgres } from '../support/machine.ts';
import { startNeonCluster } from '../support/neon/cluster.ts';
import { APP, APP_LOGIN, localSpec } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { makePair } from './support/certificates.ts';
import { failuresOf, metric } from './support/metrics.ts';
import { systemProgram } from './support/programs.ts';
import { rsyslogd, startRsyslog } from './support/rsyslog.ts';

const IDS = { endpoint_id: 'ep-one', project_id: 'project-one' };
const NO_COLLECTOR = { AUDIT_LOGGING_ENDPOINT: '', AUDIT_LOGGING_TLS_ENDPOINT: '' };
const libraries = await testPostgres.libraryDirectory();
const isInstalled = existsSync(join(libraries, 'pgauditlogtofile.so')) && rsyslogd && systemProgram('openssl');

const audited = (level: string) => localSpec(APP, { audit_log_level: level, ...IDS });
const collectorAt = (port: number) => ({ ...NO_COLLECTOR, AUDIT_LOGGING_ENDPOINT: `127.0.0.1:${port}` });
const asApp = async (agent: Agent, sql: string, values?: unknown[]) =>
  (await agent.connect(APP_LOGIN)).query(sql, values);
const extensionsOf = async (agent: Agent) =>
  (await agent.sql("SELECT extname FROM pg_extension WHERE extname ~ 'audit' ORDER BY 1")).map(
    ({ extname }) => extname,
  );

describe.runIf(available('pgaudit, pgauditlogtofile, rsyslog and openssl', isInstalled))('audit', () => {
  test('Base, asked for while running, logs DDL after a restart, except in postgres', async () => {
    const agent = await startAgent({ spec: localSpec(APP), env: NO_COLLECTOR });
    const refused = await agent.configure(audited('Hipaa'));
    expect(refused).toMatchObject({ status: 400, body: { error: expect.stringContaining('AUDIT_LOGGING_ENDPOINT') } });
    expect((await agent.configure(audited('Log'))).body.pending_restart).toEqual(['shared_preload_libraries']);
    await agent.request('POST', '/restart');
    await agent.configure(audited('Log'));
    expect(await extensionsOf(agent)).toEqual(['pgaudit']);

    await agent.sql('CREATE TABLE unseen_at_home ()');
    await asApp(agent, "SELECT 'unseen read'");
    await asApp(agent, 'CREATE TABLE seen ()');
    await expect.poll(() => agent.output).toMatch(/AUDIT: .*CREATE TABLE seen/);
    expect(agent.output).not.toContain('unseen');
  });

  test('Full reaches rsyslog once it is there; until then no file is deleted', async () => {
    const port = await freePort();
    const agent = await startAgent({ spec: audited('Full'), env: collectorAt(port) });
    expect(await extensionsOf(agent)).toEqual(['pgaudit', 'pgauditlogtofile']);
    const old = join(agent.dataDir, 'log/audit-20200101_0000.log');
    writeFileSync(old, '2020-01-01 00:00:00.000 UTC,long ago\n');
    utimesSync(old, 1000, 1000);
    await asApp(agent, 'SELECT $1::text AS "first\nof two lines"', ['a parameter']);
    await expect.poll(() => failuresOf(agent, 'audit')).toBeGreaterThan(1);
    expect(existsSync(old)).toBe(true);
    const sentBytes = async () =>
      (await metric(agent, 'compute_audit_log_dir_size')) - (await metric(agent, 'compute_agent_audit_unsent_bytes'));
    await expect.poll(sentBytes).toBe(0);

    const collector = startRsyslog(port);
    const records = (text: string) => collector.messages().filter((message) => message.text.includes(text));
    const record = await waitUntil('the record has arrived', () => records('first')[0]);
    expect(record).toMatchObject({ version: '1', priority: 'local5.info' });
    expect(JSON.parse(record.text)).toEqual({ ...IDS, msg: expect.stringMatching(/first\nof two lines.*a parameter/) });
    await expect.poll(() => existsSync(old)).toBe(false);
    expect(records('long ago')).toHaveLength(1);

    await asApp(agent, "SELECT 'just before the end'");
    await agent.stop();
    await expect.poll(() => records('just before the end')).not.toEqual([]);
    await agent.restart();
    await asApp(agent, "SELECT 'after the restart'");
    await expect.poll(() => records('after the restart')).toHaveLength(1);
    expect(records('first')).toHaveLength(1);
    expect(readdirSync(join(agent.dataDir, 'log'))).toContainEqual(expect.stringMatching(/^audit-.*\.log$/));
  });

  test('Extended goes over TLS, without parameters, and only to a collector that is trusted', async () => {
    const [pair, port] = [makePair('collector'), await freePort()];
    let received = '';
    const server = createServer(pair, (socket) =>
      socket.on('data', (data) => (received += data)).on('error', () => {}),
    );
    await once(server.listen(port, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const env = { ...collectorAt(await freePort()), AUDIT_LOGGING_TLS_ENDPOINT: `127.0.0.1:${port}` };
    const agent = await startAgent({ spec: audited('Extended'), env });
    await asApp(agent, 'SELECT $1::text AS wanted', ['a parameter']);
    await expect.poll(() => agent.output).toMatch(/cannot send records .*self.signed certificate/);
    expect(received).toBe('');

    await agent.restart({ env: { ...env, NODE_EXTRA_CA_CERTS: pair.certPath } });
    await expect.poll(() => received).toContain('AS wanted');
    expect(received).not.toContain('a parameter');
  });

  test('on Neon storage, unsent records outlive the data directory and keep their ids', async () => {
    const [neon, port, state] = [await startNeonCluster(), await freePort(), scratchDirectory()];
    onTestFinished(() => neon.stop());
    const spec = neon.spec({ cluster: APP, audit_log_level: 'Extended', ...IDS });
    const env = { ...collectorAt(port), COMPUTE_AGENT_STATE_DIR: state };
    const agent = await startAgent({ spec, pgbin: neon.pgbin, env });
    await asApp(agent, "SELECT 'in an earlier life'");
    await agent.restart({ spec: { ...spec, endpoint_id: 'ep-two' } });
    await asApp(agent, "SELECT 'before a restart in place'");
    expect((await agent.request('POST', '/restart')).status).toBe(200);

    const collector = startRsyslog(port);
    const record = await waitUntil('it has arrived', () =>
      collector.messages().find(({ text }) => text.includes('earlier life')),
    );
    expect(JSON.parse(record.text)).toMatchObject(IDS);
    await expect.poll(() => JSON.stringify(collector.messages())).toContain('before a restart in place');
    await expect.poll(() => readdirSync(state, { recursive: true })).toHaveLength(1);
  });
});

test('an audit that cannot be had fails the start with the reason', async () => {
  const neon = await startNeonCluster();
  onTestFinished(() => neon.stop());
  rmSync(join(neon.build.libraryDirectory, 'pgaudit.so'), { force: true });
  const agent = await startAgent({
    spec: neon.spec({ audit_log_level: 'Base' }),
    pgbin: neon.pgbin,
    waitFor: 'failed',
  });
  expect((await agent.status()).error).toContain(`audit_log_level: needs pgaudit in ${neon.build.libraryDirectory}`);
  await agent.restart({ spec: neon.spec({ audit_log_level: 'Full' }), env: NO_COLLECTOR, waitFor: 'failed' });
  expect((await agent.status()).error).toContain('set AUDIT_LOGGING_TLS_ENDPOINT or AUDIT_LOGGING_ENDPOINT');
});
