import { expect, it } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { APP_LOGIN } from '../support/specs.ts';
import { addNote, copySpec, notesOf, refusalOf, sharedSource, slotsOf, sourceSpec, valueOf } from './source.ts';

const source = sharedSource(() => ({
  spec: sourceSpec({ archive_mode: true, max_prepared_transactions: 2, max_logical_replication_workers: 0 }),
  args: ['--connstr', 'postgresql://boss:boss-password@localhost/postgres'],
}));

it('makes a clone that is writable, has the spec applied, and shares nothing with its source', async () => {
  const inherited = await addNote(source.agent);
  const publisher = `host=127.0.0.1 port=${source.agent.pgPort} dbname=nowhere`;
  for (const statement of [
    `SELECT pg_create_physical_replication_slot('of_the_source', true)`,
    `CREATE SUBSCRIPTION feed CONNECTION '${publisher}' PUBLICATION news WITH (connect = false)`,
    'ALTER SUBSCRIPTION feed ENABLE',
    `BEGIN; INSERT INTO notes VALUES (-1); PREPARE TRANSACTION 'pending'`,
    // The admin must be found among dead rows, in a catalog that has moved to another file.
    'VACUUM FULL pg_authid',
    'CREATE ROLE cloud_admin SUPERUSER LOGIN',
    'DROP ROLE cloud_admin',
    `ALTER SYSTEM SET archive_command = 'true'`,
    `ALTER SYSTEM SET synchronous_standby_names = 'absent'`,
    'SELECT pg_reload_conf()',
  ]) {
    await source.agent.sql(statement);
  }

  const spec = copySpec(source.agent.pgPort, 'Primary', { slot: 'unused' }, { roles: [{ name: 'tester' }] });
  const clone = await startAgent({ spec });
  await (await clone.connect(APP_LOGIN)).query('CREATE TABLE no_standby_is_awaited ()');
  const own = await addNote(clone);

  expect(await notesOf(source.agent)).toEqual([inherited]);
  expect(await valueOf(clone, `to_regrole('tester') || ' ' || session_user`)).toBe('tester cloud_admin');
  expect(await valueOf(clone, `current_setting('archive_mode')`)).toBe('off');
  expect(await valueOf(clone, 'pg_walfile_name(pg_current_wal_lsn())')).toMatch(/^00000002/);
  expect(await valueOf(clone, 'SELECT gid FROM pg_prepared_xacts')).toBe('pending');
  const subscription = 'SELECT subenabled, subslotname FROM pg_subscription';
  expect(await clone.sql(subscription)).toEqual([{ subenabled: false, subslotname: null }]);
  expect(await source.agent.sql(subscription)).toEqual([{ subenabled: true, subslotname: 'feed' }]);
  expect(clone.output).not.toContain('apply worker');
  expect(await slotsOf(clone)).toEqual([]);
  await expect.poll(() => slotsOf(source.agent)).toEqual(['of_the_source']);

  await source.agent.stop();
  expect(await refusalOf(clone, { ...spec, mode: 'Replica' })).toContain('holds a primary');
  await clone.restart({ spec });
  expect(await notesOf(clone)).toEqual([inherited, own]);
});
