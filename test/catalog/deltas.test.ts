import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { Catalog, deltas, localSpecWith, options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog();
const app = { name: 'app', encrypted_password: scramVerifier('secret') };
const owned = (...names: string[]) => ({ roles: [app], databases: names.map((name) => ({ name, owner: 'app' })) });
const tablesOf = (database: string, where = catalog) =>
  where.column("SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1", database);

describe('delta operations', () => {
  it('deletes a template that has a client', async () => {
    await catalog.apply({
      roles: [app],
      databases: [{ name: 'busy', owner: 'app', options: options({ IS_TEMPLATE: true }) }],
    });
    await catalog.agent.connect({ user: 'app', password: 'secret', database: 'busy' });
    await catalog.apply({}, deltas(null, ['delete_db', 'busy'], ['delete_db', 'never was'], ['delete_role', 'nobody']));
    expect(await catalog.database('busy')).toBeUndefined();
  });

  it('renames, harmlessly the second time, and sets an MD5 password again', async () => {
    const digest = (user: string) => createHash('md5').update(`secret${user}`).digest('hex');
    await catalog.apply({
      roles: ['before', 'unlisted'].map((name) => ({ name, encrypted_password: digest('after') })),
      databases: [{ name: 'before', owner: 'before' }],
    });
    const [role, database] = [await catalog.role('before'), await catalog.database('before')];
    const renames = deltas(
      null,
      ['rename_role', 'before', 'after'],
      ['rename_db', 'before', 'after'],
      ['rename_role', 'unlisted', 'moved'],
    );
    const cluster = {
      roles: [{ name: 'after', encrypted_password: digest('after') }],
      databases: [{ name: 'after', owner: 'after' }],
    };
    expect(await catalog.apply(cluster, renames)).toEqual([
      expect.stringContaining('clears the MD5 password of "unlisted"'),
    ]);
    expect(await catalog.role('after')).toMatchObject({ oid: role?.oid, rolpassword: `md5${digest('after')}` });
    expect(await catalog.database('after')).toMatchObject({ oid: database?.oid, owner: 'after' });

    await catalog.run('CREATE ROLE before');
    expect(await catalog.apply(cluster, renames)).toEqual([expect.stringContaining('"after" exists too; skipped')]);
    expect(await catalog.error(400, cluster, { ...renames, operation_uuid: 'clash' })).toContain('"after" exists too');
  });

  it('deletes once under one uuid, and again under another', async () => {
    await catalog.apply(owned('reset'));
    await catalog.run('CREATE TABLE old ()', 'reset');
    const reset = deltas('first', ['delete_db', 'reset'], ['delete_role', 'latecomer']);
    await catalog.apply(owned('reset'), reset);
    await catalog.run('CREATE TABLE new (); CREATE ROLE latecomer', 'reset');

    await catalog.apply(owned('reset'), reset);
    await catalog.apply(owned('reset'), deltas('first', ['delete_role', 'added'], ['delete_db', 'reset']));
    expect(await tablesOf('reset')).toEqual(['new']);
    expect(await catalog.role('latecomer')).toBeDefined();

    await catalog.apply(owned('reset'), { ...reset, operation_uuid: 'second' });
    expect([await tablesOf('reset'), await catalog.role('latecomer')]).toEqual([[], undefined]);
  });

  it('swaps two databases once', async () => {
    await catalog.apply(owned('blue', 'green'));
    await catalog.run('CREATE TABLE was_blue ()', 'blue');
    const swap = deltas(
      'swap',
      ['rename_db', 'blue', 'spare'],
      ['rename_db', 'green', 'blue'],
      ['rename_db', 'spare', 'green'],
    );
    await catalog.apply(owned('blue', 'green'), swap);
    await catalog.apply(owned('blue', 'green'), swap);
    expect([await tablesOf('blue'), await tablesOf('green')]).toEqual([[], ['was_blue']]);
  });

  it('replaces a role that is both deleted and listed, and keeps its tables', async () => {
    const cluster = { roles: [{ name: 'reborn' }], databases: [{ name: 'estate', owner: 'reborn' }] };
    await catalog.apply(cluster);
    await catalog.run('ALTER ROLE reborn CREATEDB; SET ROLE reborn; CREATE TABLE heirloom ()', 'estate');
    await catalog.apply(cluster, deltas('rebirth', ['delete_role', 'reborn']));
    expect(await catalog.role('reborn')).toMatchObject({ rolcreatedb: false });
    expect(await catalog.value("SELECT tableowner FROM pg_tables WHERE tablename = 'heirloom'", 'estate')).toBe(
      'reborn',
    );
    expect(await catalog.column("SELECT rolname FROM pg_roles WHERE rolname ~ '^deleted'")).toEqual([]);
  });

  it('finishes after a kill halfway, without deleting what was created since', async () => {
    const makeSpec = localSpecWith();
    const keeper = { ...app, name: 'keeper', options: options({ SUPERUSER: null }) };
    const cluster = { ...owned('fresh', 'stable'), roles: [app, keeper, { name: 'reborn' }] };
    const own = new Catalog(makeSpec, await startAgent({ spec: makeSpec(cluster) }));
    await own.run('CREATE TABLE held (); ALTER TABLE held OWNER TO reborn', 'stable');
    const holder = await own.agent.connect({ user: 'keeper', password: 'secret', database: 'stable' });
    await holder.query('BEGIN; LOCK held');

    const spec = makeSpec(cluster, deltas('halfway', ['delete_db', 'fresh'], ['delete_role', 'reborn']));
    const answer = own.agent.configure(spec).catch(() => undefined);
    await waitUntil('the last step is blocked', () => own.isBlocked());
    await own.agent.kill();
    await answer;
    await holder.query('ROLLBACK');
    // As if the kill had also come between DROP DATABASE and its record.
    await own.run('UPDATE compute_agent.delta_operations SET done = false');
    await own.run('CREATE TABLE precious ()', 'fresh');
    const successor = await own.role('reborn');

    await own.agent.restart({ spec });
    expect(await tablesOf('fresh', own)).toEqual(['precious']);
    expect(await own.role('reborn')).toEqual(successor);
    expect(await own.column("SELECT rolname FROM pg_roles WHERE rolname ~ '^deleted'")).toEqual([]);
    expect(await own.value("SELECT tableowner FROM pg_tables WHERE tablename = 'held'", 'stable')).toBe('app');
    expect(await own.column('SELECT done FROM compute_agent.delta_operations')).toEqual([true, true]);
  });

  it('refuses records in a format that it does not know', async () => {
    await catalog.apply({}, deltas('now', ['delete_db', 'none']));
    await catalog.run("COMMENT ON TABLE compute_agent.delta_operations IS 'compute-agent format 2'");
    expect(await catalog.error(400, {}, deltas('later', ['delete_db', 'none']))).toContain('format 2');
    await catalog.run("COMMENT ON TABLE compute_agent.delta_operations IS 'compute-agent format 1'");
  });
});
