import { execFileSync } from 'node:child_process';
import { chownSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { findProgram } from '../../src/system/programs.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { postgresUser, scratchDirectory } from '../support/machine.ts';
import { waitUntil } from '../support/wait.ts';
import {
  addNote,
  copySpec,
  expectToFollow,
  failedStart,
  flushedLsn,
  notesOf,
  PASSWORD,
  refusalOf,
  replicationIn,
  sharedSource,
  slotsOf,
  sourceSpec,
  valueOf,
} from './source.ts';

const LIMITS = { max_connections: 130, max_prepared_transactions: 3, max_locks_per_transaction: 70 };
const source = sharedSource(() => ({
  spec: sourceSpec(LIMITS),
  // The admin of a source is seldom called cloud_admin.
  args: ['--connstr', 'postgresql://boss:boss-password@localhost/postgres'],
}));
const setting = (name: string) => `current_setting('${name}')::int`;
const dropSlot = (name: string) =>
  waitUntil('its walsender lets the slot go', () => source.agent.sql(`SELECT pg_drop_replication_slot('${name}')`));

describe('a Replica', () => {
  it('streams through its slot, matches the limits of the source, and resumes without copying again', async () => {
    const spec = copySpec(source.agent.pgPort, 'Replica', { slot: '1st' }, { settings: { max_wal_senders: 12 } });
    const replica = await startAgent({ spec });
    await expectToFollow(replica, source.agent);
    await expect.poll(() => replicationIn(replica, 'streaming')).toMatchObject({ lag_bytes: 0, error: null });
    await expect.poll(() => slotsOf(source.agent)).toEqual(['1st']);
    expect(await valueOf(source.agent, 'SELECT active FROM pg_replication_slots')).toBe(true);
    for (const [name, value] of Object.entries({ ...LIMITS, max_wal_senders: 12 })) {
      expect(await valueOf(replica, setting(name))).toBe(value);
    }
    const { progress } = await replica.status();
    expect(progress.bytes).toBeGreaterThan(20e6);
    expect(progress).toMatchObject({ total_bytes: progress.bytes, bytes_per_second: expect.any(Number) });
    expect(replica.output).toContain('received the base backup');
    expect(replica.output + replica.readDataFile('postgresql.conf')).not.toContain(PASSWORD.slice(-5));
    expect(statSync(join(replica.dataDir, 'pgsql_tmp.source.pgpass')).mode & 0o777).toBe(0o600);
    expect((await replica.configure(spec, { dryRun: true })).body.steps).toEqual([]);

    await replica.sql('SELECT pg_wal_replay_pause()');
    await addNote(source.agent);
    await expect.poll(async () => (await replicationIn(replica, 'paused')).lag_bytes).toBeGreaterThan(0);

    await replica.kill();
    const missed = await addNote(source.agent);
    await replica.restart();
    await expect.poll(() => notesOf(replica)).toContain(missed);
    expect((await replica.status()).progress).toBeNull();

    expect(await refusalOf(replica, { ...spec, mode: 'Primary' })).toContain('POST /promote');
    await dropSlot('1st');
    await replica.restart({ spec });
    await expect.poll(() => slotsOf(source.agent)).toEqual(['1st']);
    await replica.stop();
    await dropSlot('1st');
  });

  it('follows a limit that the source raises later, and says when its WAL is gone', async () => {
    const settings = { wal_retrieve_retry_interval: '100ms' };
    const replica = await startAgent({ spec: copySpec(source.agent.pgPort, 'Replica', {}, { settings }) });
    await source.agent.stop();
    await expect.poll(async () => (await replicationIn(replica, 'connecting')).error).toContain('could not connect');
    await source.agent.restart({ spec: sourceSpec({ ...LIMITS, max_connections: 140 }) });
    expect((await replicationIn(replica, 'paused')).error).toContain('POST /restart');
    expect((await replica.request('POST', '/restart')).status).toBe(200);
    expect(await valueOf(replica, setting('max_connections'))).toBe(140);
    await expectToFollow(replica, source.agent);

    await replica.stop();
    for (let round = 0; round < 2; round++) {
      await addNote(source.agent);
      await source.agent.sql('SELECT pg_switch_wal(); CHECKPOINT');
    }
    await replica.restart();
    expect((await replicationIn(replica, 'wal_missing')).error).toMatch(/no longer has the WAL.*empty the data dir/);
  });

  it.runIf(available('openssl', findProgram('openssl')))('copies and streams over verified TLS', async () => {
    const [key, cert] = ['key.pem', 'cert.pem'].map((name) => join(scratchDirectory(), name));
    const request = ['req', '-x509', '-nodes', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1'];
    const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost'];
    execFileSync('openssl', [...request, ...subject, '-keyout', key, '-out', cert], { stdio: 'ignore' });
    if (postgresUser) chownSync(key, postgresUser.uid, postgresUser.gid);
    const settings = { ...LIMITS, ssl: true, ssl_key_file: key, ssl_cert_file: cert };
    const onlyTls = sourceSpec(settings, { pg_hba: ['hostnossl replication all all reject'] });
    expect((await source.agent.configure(onlyTls)).status).toBe(200);

    const password = PASSWORD.replace(/['\\]/g, '\\$&');
    const connstring =
      `host=localhost hostaddr=127.0.0.1 port=${source.agent.pgPort} user=replicator password='${password}' ` +
      `sslmode=verify-full sslrootcert=${cert}`;
    const replica = await startAgent({ spec: copySpec(0, 'Replica', { connstring }) });
    await expectToFollow(replica, source.agent);
  });
});

describe('a Static compute on a running Postgres', () => {
  it('stops at its LSN, stops receiving, and can go on to a later one but not back', async () => {
    const staticAt = (lsn: string) => copySpec(source.agent.pgPort, { Static: lsn });
    const ahead = await valueOf(source.agent, `pg_current_wal_flush_lsn() + ${2 ** 26}`);
    const agent = await startAgent({ spec: staticAt(ahead), waitFor: null });
    await expect.poll(() => agent.output).toContain('received the base backup');
    const before = await addNote(source.agent);
    await source.agent.sql(`DO $$ BEGIN
      WHILE pg_current_wal_flush_lsn() <= '${ahead}' LOOP
        PERFORM pg_logical_emit_message(false, 'filler', ''), pg_switch_wal();
      END LOOP;
    END $$`);
    const after = await addNote(source.agent);
    const later = await flushedLsn(source.agent);
    await agent.waitForState('running');
    expect((await notesOf(agent)).at(-1)).toBe(before);
    await replicationIn(agent, 'paused');
    await expect.poll(() => agent.sql('SELECT FROM pg_stat_wal_receiver')).toEqual([]);

    // The source is idle, so no record follows this LSN yet.
    await agent.restart({ spec: staticAt(later) });
    await addNote(source.agent);
    expect((await notesOf(agent)).at(-1)).toBe(after);
    expect(await valueOf(agent, 'pg_get_wal_replay_pause_state()')).toBe('paused');
    expect(await refusalOf(agent, staticAt('0/1000000'))).toContain('already replayed past');
  });

  it('says whether an LSN that it cannot reach is too early or too late', async () => {
    const early = await failedStart({ spec: copySpec(source.agent.pgPort, { Static: '0/1000000' }) });
    expect(early.error).toContain('0/1000000 is before the end of the backup');
    const spec = copySpec(source.agent.pgPort, { Static: 'FF/0' });
    expect((await failedStart({ spec })).error).toContain('FF/0 is beyond the WAL that can be had');
  });
});
