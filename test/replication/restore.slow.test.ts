import { readdirSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { startAgent, startPlainPostgres } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { PlainPostgres, walArchive } from '../support/plain-postgres.ts';
import { localSpec, withPort } from '../support/specs.ts';
import { failedStart, notesOf, replicationIn, valueOf } from './source.ts';

const archive = walArchive();
let source: PlainPostgres;
let backup: string;
/** Points before the backup, between rows 2 and 3, and after all WAL. */
const points = {
  early: {},
  middle: {},
  late: { time: '2999-01-01T00:00:00Z', lsn: 'FF/0', xid: 999_999, name: 'never' },
};

const now = async () => (await source.value('clock_timestamp()')).toISOString();
const nextSecond = async () => source.sql(`SELECT pg_sleep_until(date_trunc('second', now()) + '1 s')`);

async function insert(id: number, name: string) {
  const [{ xid }] = await source.sql(`INSERT INTO notes VALUES (${id}) RETURNING pg_current_xact_id()::text AS xid`);
  const lsn = await source.value(`pg_create_restore_point('${name}') - 8`);
  await source.sql('SELECT pg_sleep(0.002)');
  return { xid, name, time: await now(), lsn };
}

const restoring = (storage = {}, settings = {}, mode = 'Primary') => ({
  mode,
  storage: { kind: 'archive', url: backup, restore_command: archive.restoreCommand, ...storage },
  cluster: { settings: { fsync: 'off', ...settings } },
});

describe.runIf(available('pg_basebackup', testPostgres.program('pg_basebackup')))('a restore', () => {
  beforeAll(async () => {
    source = await PlainPostgres.create({ settings: archive.settings, initdb: ['--wal-segsize=1'] });
    await source.sql('CREATE TABLE notes (id int)');
    points.early = await insert(0, 'early');
    await source.sql('UPDATE notes SET id = 1');
    backup = source.backUp();
    await nextSecond();
    points.quiet = await now();
    points.middle = await insert(2, 'middle');
    await source.sql('INSERT INTO notes VALUES (3)');
    await archive.flush(source);
    return () => source.dispose();
  });

  it.each(['time', 'lsn', 'xid', 'name'])('stops at a %s, and says where across restarts', async (kind) => {
    const target = kind === 'lsn' ? { lsn: points.middle.lsn, inclusive: false } : { [kind]: points.middle[kind] };
    const agent = await startAgent({ spec: restoring({ recover_to: target }) });
    expect(await notesOf(agent)).toEqual([1, 2]);
    const { restored_to, warnings } = await agent.status();
    expect({ timeline: restored_to.timeline, warnings }).toEqual({ timeline: 1, warnings: [] });
    expect(restored_to.last_commit_time > points.quiet && restored_to.last_commit_time <= points.middle.time).toBe(
      true,
    );
    expect(agent.readDataFile('pg_wal/00000002.history')).toContain(`1\t${restored_to.lsn}\t`);
    expect((await (await agent.restart()).status()).restored_to).toEqual(restored_to);
  });

  it('stops before a transaction that is not to be included, and at a time with no commit before it', async () => {
    for (const target of [{ xid: points.middle.xid, inclusive: false }, { time: points.quiet }]) {
      const agent = await startAgent({ spec: restoring({ recover_to: target }) });
      expect(await notesOf(agent)).toEqual([1]);
      expect((await agent.status()).restored_to.last_commit_time).toBeNull();
    }
  });

  it.each(['time', 'lsn', 'xid', 'name'])(
    'fails for a %s before the backup or beyond the WAL, and says which',
    async (kind) => {
      for (const [point, words] of [
        [points.early, 'is before the end of the backup'],
        [points.late, 'beyond the WAL'],
      ]) {
        const { agent, error } = await failedStart({ spec: restoring({ recover_to: { [kind]: point[kind] } }) });
        expect(error).toContain(words);
        expect(readdirSync(agent.dataDir)).toEqual([]);
      }
    },
  );

  it("replays with the spec's time zone and its restore_command setting", async () => {
    const local = await source.value(`('${points.middle.time}'::timestamptz AT TIME ZONE 'Asia/Kolkata')::text`);
    const settings = {
      timezone: 'Asia/Kolkata',
      recovery_target_time: local,
      restore_command: archive.restoreCommand,
      logging_collector: 'on',
    };
    expect(await notesOf(await startAgent({ spec: restoring({ restore_command: null }, settings) }))).toEqual([1, 2]);
  });

  it('warns of a restore_command that never gave a file', async () => {
    const agent = await startAgent({ spec: restoring({ restore_command: 'cp /nowhere/%f %p' }) });
    expect(await notesOf(agent)).toEqual([1]);
    expect((await agent.status()).warnings).toEqual([
      expect.stringContaining('storage.restore_command never gave a file'),
    ]);
  });

  it("archives its new timeline's history, but only once its data is kept", async () => {
    const own = walArchive();
    await failedStart({ spec: restoring({ recover_to: { time: points.early.time } }, own.settings) });
    expect(readdirSync(own.directory)).toEqual([]);
    await startAgent({ spec: restoring({}, own.settings) });
    await expect.poll(() => readdirSync(own.directory)).toContain('00000002.history');
  });

  it('as a Replica pauses at a target, whatever its action, and refuses a promotion that could not work', async () => {
    const agent = await startAgent({
      spec: restoring({}, { recovery_target_name: 'middle', recovery_target_action: 'promote' }, 'Replica'),
    });
    await replicationIn(agent, 'paused');
    expect(await valueOf(agent, 'pg_is_in_recovery()')).toBe(true);
    expect((await agent.status()).warnings).toEqual([expect.stringContaining('recovery_target_action is ignored')]);

    await agent.restart({ spec: restoring({}, { recovery_target_name: 'never' }, 'Replica') });
    const { body } = await agent.request('POST', '/promote', { spec: withPort(localSpec(), agent.pgPort) });
    expect(body.error).toContain('replay has not reached recovery_target_name');
    expect(await valueOf(agent, 'pg_is_in_recovery()')).toBe(true);
  });

  it('as a Replica replays all of the archive when it is promoted', async () => {
    const agent = await startAgent({ spec: restoring({}, { wal_retrieve_retry_interval: '10min' }, 'Replica') });
    await expect
      .poll(() => valueOf(agent, "SELECT wait_event FROM pg_stat_activity WHERE backend_type = 'startup'"))
      .toBe('RecoveryRetrieveRetryInterval');
    await source.sql('INSERT INTO notes VALUES (4)');
    await archive.flush(source);
    expect((await agent.request('POST', '/promote', { spec: withPort(localSpec(), agent.pgPort) })).status).toBe(200);
    expect(await notesOf(agent)).toEqual([1, 2, 3, 4]);
  });

  it('has its time limit count from the last progress', async () => {
    for (let id = 10; id < 22; id++) await source.sql(`INSERT INTO notes VALUES (${id}); SELECT pg_switch_wal()`);
    await archive.flush(source);
    const slowly = restoring({ restore_command: `sleep 0.7; ${archive.restoreCommand}` });
    expect(await notesOf(await startAgent({ spec: slowly, args: ['--pg-init-timeout', '6'] }))).toContain(21);
    const { error } = await failedStart({
      spec: restoring({ restore_command: 'sleep 600' }),
      args: ['--pg-init-timeout', '3'],
    });
    expect(error).toContain('not ready after 3 s (--pg-init-timeout)');
  });
});

it.each(['Primary', 'Replica'])('a %s starts from a cluster with large WAL segments', async (mode) => {
  const large = await startPlainPostgres({ initdb: ['--wal-segsize=64'] });
  const agent = await startAgent({ spec: { mode, storage: { kind: 'postgres', connstring: large.connstring } } });
  expect(await valueOf(agent, "current_setting('wal_segment_size')")).toBe('64MB');
});
