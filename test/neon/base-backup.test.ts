import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { scratchDirectory, testPostgres } from '../support/machine.ts';
import { STRAY_FILE } from '../support/neon/backup.ts';
import { type BackupFault, LATE_ERROR, REFUSAL } from '../support/neon/faults.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { waitUntil } from '../support/wait.ts';

const QUICK = { skip_pg_catalog_updates: true };

describe.each(['libpq', 'grpc'] as const)('over %s', (protocol) => {
  const broken = protocol === 'libpq' ? 'does not speak the Postgres protocol' : 'gzip data';

  test.each<[BackupFault, string, BackupFault, string]>([
    ['reset', protocol === 'libpq' ? 'connection' : '127.0.0.1', 'error-after-tar', LATE_ERROR],
    ['refuse', protocol === 'libpq' ? `ERROR: ${REFUSAL}` : REFUSAL, 'garbage', broken],
  ])('%s (%s), then %s (%s): each is retried into a clean directory', async (first, reason, second, nextReason) => {
    const neon = await neonForTest({ protocol });
    const [{ backups, backupFaults }] = neon.pageservers;
    backupFaults.next(first, second);
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(QUICK) });

    const failures = agent.output.split('\n').filter((line) => line.includes('the base backup failed'));
    expect(failures).toEqual([expect.stringContaining(reason), expect.stringContaining(nextReason)]);
    expect(failures).toEqual([expect.stringMatching(/\b500\b/), expect.stringMatching(/\b750\b/)]);
    expect(backups).toMatchObject(Array(3).fill({ protocol, lsn: neon.lsn, replica: false }));
    expect(existsSync(join(agent.dataDir, STRAY_FILE))).toBe(false);
    expect((await agent.request('GET', '/metrics.json')).body).toMatchObject({
      basebackup_bytes: neon.backup.bytes.length,
    });
  });

  test('half an archive and a stall are failures', async () => {
    const neon = await neonForTest({ protocol });
    neon.pageservers[0].backupFaults.next('truncated');
    neon.pageservers[0].backupFaults.always = 'stall';
    const args = ['--pg-init-timeout', '1'];
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(QUICK), args, waitFor: 'init' });
    await waitUntil('two attempts have failed', () => agent.output.match(/the base backup failed/g)?.[1]);
    expect(agent.output).toMatch(/backup failed: .*sent nothing for 1 s/);
    expect((await agent.status()).status).toBe('init');
  });

  test('/terminate ends a stalled download, and leaves none of it', async () => {
    const neon = await neonForTest({ protocol });
    neon.pageservers[0].backupFaults.always = 'stall';
    // Nothing but the termination can end the stall.
    const args = ['--pg-init-timeout', '3600'];
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec(QUICK), args, waitFor: 'init' });
    const half = Math.floor(neon.backup.bytes.length / 2);
    await waitUntil('half of the backup has come', async () => (await agent.status()).progress?.bytes === half);

    expect(await agent.request('POST', '/terminate?mode=immediate')).toMatchObject({
      status: 200,
      body: { lsn: null },
    });
    expect(await agent.exited).toBe(0);
    expect(readdirSync(agent.dataDir)).toEqual(['compute_agent.neon.v1']);
  });

  test("gRPC's libraries are loaded only if they are used", async () => {
    const neon = await neonForTest({ protocol });
    neon.pageservers[0].backupFaults.always = 'refuse';
    const env = { NODE_DEBUG: 'module' };
    const agent = await startAgent({ pgbin: neon.pgbin, spec: neon.spec({ mode: 'Replica' }), env, waitFor: null });
    await waitUntil('a request arrives', () => neon.pageservers[0].backups.length > 0);
    await agent.stop();
    // They are in a bundle, but nothing else uses HTTP/2.
    expect(/built-in module (node:)?http2/.test(agent.output)).toBe(protocol === 'grpc');
  });

  test('a wrong token is reported and not shown', async () => {
    const neon = await neonForTest({ protocol, token: 'the-right-token' });
    const spec = neon.spec({ mode: 'Replica', storage_auth_token: 'the-wrong-token' });
    const agent = await startAgent({ pgbin: neon.pgbin, spec, waitFor: 'init' });
    await waitUntil('the reason is logged', () => /backup failed: .*invalid ?token/i.test(agent.output));
    expect(agent.output).not.toContain('the-wrong-token');
  });
});

test.each([
  ['is used without a token', 'the-right-token', null],
  ['gives way to the token', 'a-stale-password', 'the-right-token'],
])("a connstring's password %s", async (_, password, token) => {
  const neon = await neonForTest({ token: 'the-right-token' });
  const [{ backups, backupFaults, wire }] = neon.pageservers;
  backupFaults.always = 'refuse';
  const pageserver_connstring = `postgresql://:${password}@127.0.0.1:${wire.port}`;
  const spec = neon.spec({
    mode: 'Replica',
    pageserver_connection_info: null,
    pageserver_connstring,
    storage_auth_token: token,
  });
  await startAgent({ pgbin: neon.pgbin, spec, waitFor: null });
  await waitUntil('a request arrives', () => backups.length > 0);
  expect(backups[0]?.token).toBe('the-right-token');
});

describe('nothing is deleted or asked for', () => {
  const kept = { version: 1, state: 'kept', origin: 'local', role: 'primary', admin: 'cloud_admin', id: 'x' };

  test.each<[string, boolean, Record<string, string>, RegExp]>([
    ['on a stock build', false, { 'neon.signal': '' }, /is not a Neon build/],
    ["in another's cluster", true, { PG_VERSION: '15' }, /perhaps the only copy/],
    ['in kept data', true, { 'compute_agent.json': JSON.stringify(kept), 'neon.signal': '' }, /holds kept data/],
  ])('%s', async (_, isDressed, files, reason) => {
    const neon = await neonForTest();
    const dataDir = scratchDirectory();
    for (const [name, content] of Object.entries(files)) writeFileSync(join(dataDir, name), content);
    const pgbin = isDressed ? neon.pgbin : testPostgres.postgres;
    const agent = await startAgent({ pgbin, dataDir, spec: neon.spec(), waitFor: null });
    await waitUntil('the agent refuses', () => reason.test(agent.output));
    await agent.stop();

    const left = readdirSync(dataDir).map((name) => [name, readFileSync(join(dataDir, name), 'utf8')]);
    expect(Object.fromEntries(left)).toEqual(files);
    expect([...neon.pageservers[0].backups, ...neon.build.syncs()]).toEqual([]);
  });
});
