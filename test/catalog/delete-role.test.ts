import { beforeAll, describe, expect, it } from 'vitest';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { deltas, options, sharedCatalog } from './catalog.ts';

// The smallest lock table that Postgres allows.
const catalog = sharedCatalog({ allow_in_place_tablespaces: 'on', max_locks_per_transaction: 10, max_connections: 20 });
const login = (user: string) => catalog.agent.connect({ user, password: 'secret', database: 'shop' });
const ownerOf = (table: string, database = 'shop') =>
  catalog.value('SELECT relowner::regrole::text FROM pg_class WHERE oid = $1::regclass', database, [table]);

async function deleteRole(name: string, cluster = {}): Promise<string[]> {
  const warnings = await catalog.apply(cluster, deltas(null, ['delete_role', name]));
  expect(await catalog.role(name)).toBeUndefined();
  return warnings;
}

beforeAll(async () => {
  const keeper = { name: 'keeper', encrypted_password: scramVerifier('secret'), options: options({ SUPERUSER: null }) };
  await catalog.apply({ roles: [{ name: 'heir' }, keeper], databases: [{ name: 'shop', owner: 'heir' }] });
  await catalog.run('GRANT CREATE ON SCHEMA public TO PUBLIC', 'shop');
});

describe('delete_role', () => {
  it("gives objects of every kind to the database's owner, and shared ones to the admin", async () => {
    await catalog.run("CREATE ROLE maker SUPERUSER LOGIN PASSWORD 'secret'");
    await catalog.run('CREATE DATABASE makers OWNER maker');
    await catalog.run("CREATE TABLESPACE makers OWNER maker LOCATION ''");
    const maker = await login('maker');
    await maker.query(`
      CREATE SCHEMA private; CREATE TABLE private.orders (id serial PRIMARY KEY) PARTITION BY HASH (id);
      CREATE TABLE private.part PARTITION OF private.orders FOR VALUES WITH (MODULUS 1, REMAINDER 0);
      INSERT INTO private.orders DEFAULT VALUES;
      CREATE VIEW recent AS TABLE private.orders; CREATE MATERIALIZED VIEW saved AS TABLE recent;
      CREATE TYPE mood AS ENUM ('ok'); CREATE EXTENSION citext; SELECT lo_create(4242);
      CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN END';
      CREATE EVENT TRIGGER on_ddl ON table_rewrite EXECUTE FUNCTION on_ddl();
      CREATE FOREIGN DATA WRAPPER wrapper; CREATE SERVER remote FOREIGN DATA WRAPPER wrapper;
      CREATE USER MAPPING FOR maker SERVER remote; CREATE FOREIGN TABLE far () SERVER remote;
      CREATE POLICY own ON private.orders TO maker USING (true); CREATE PUBLICATION everything FOR ALL TABLES;
      CREATE SUBSCRIPTION feed CONNECTION 'host=127.0.0.1 password=x' PUBLICATION p WITH (connect = false);
      ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO heir; ALTER DEFAULT PRIVILEGES FOR ROLE heir GRANT ALL ON TABLES TO maker;
      ALTER ROLE maker IN DATABASE shop SET work_mem = '1MB'; CREATE TEMP TABLE scratch ()`);
    await maker.query('BEGIN; LOCK private.orders');

    expect(await deleteRole('maker')).toEqual([]);
    expect(await catalog.column('TABLE private.orders', 'shop')).toEqual([1]);
    for (const table of ['private.orders', 'private.part', 'private.orders_id_seq', 'recent', 'saved', 'far']) {
      expect([table, await ownerOf(table)]).toEqual([table, 'heir']);
    }
    const survivors = `SELECT ARRAY[(SELECT count(*) FROM pg_event_trigger), (SELECT count(*) FROM pg_subscription),
      (SELECT count(*) FROM pg_publication), (SELECT count(*) FROM pg_largeobject_metadata),
      (SELECT count(*) FROM pg_extension WHERE extname = 'citext'), (SELECT count(*) FROM pg_proc WHERE prosecdef)]::int[]`;
    expect(await catalog.value(survivors, 'shop')).toEqual([1, 1, 1, 1, 1, 1]);
    expect(await catalog.database('makers')).toMatchObject({ owner: 'cloud_admin' });
    expect(await catalog.value("SELECT spcowner::regrole::text FROM pg_tablespace WHERE spcname = 'makers'")).toBe(
      'cloud_admin',
    );
  });

  it('revokes grants from any grantor, even one that can no longer revoke them', async () => {
    const targets = [
      'SELECT ON vault.gold',
      'UPDATE (carats) ON vault.gold',
      'USAGE ON SEQUENCE vault.serials',
      'USAGE ON SCHEMA vault',
      'EXECUTE ON FUNCTION vault.weigh()',
      'USAGE ON TYPE vault.metal',
      'SELECT ON LARGE OBJECT 7',
      'USAGE ON LANGUAGE plpgsql',
      'CREATE ON DATABASE shop',
      'CREATE ON TABLESPACE pg_default',
      ...((await catalog.version()) >= 15 ? ['SET ON PARAMETER log_statement'] : []),
    ];
    const grantAll = (to: string) => targets.map((target) => `GRANT ${target} TO ${to} WITH GRANT OPTION;`).join('');
    await catalog.run(
      `CREATE ROLE guest; CREATE ROLE middleman; CREATE ROLE friend; CREATE SCHEMA vault; CREATE TABLE vault.gold (carats int);
       CREATE SEQUENCE vault.serials; CREATE FUNCTION vault.weigh() RETURNS int RETURN 1; CREATE DOMAIN vault.metal text;
       SELECT lo_create(7); ${grantAll('middleman')} GRANT INSERT ON vault.gold TO guest, friend;
       SET ROLE middleman; ${grantAll('guest')} SET ROLE guest; ${grantAll('friend')} GRANT SELECT (carats) ON vault.gold TO friend;
       RESET ROLE; ALTER ROLE middleman SUPERUSER`,
      'shop',
    );
    await deleteRole('guest');
    await catalog.run('ALTER ROLE middleman NOSUPERUSER');
    const may = (role: string, privilege: string) =>
      catalog.value("SELECT has_table_privilege($1, 'vault.gold', $2)", 'shop', [role, privilege]);
    expect([await may('middleman', 'SELECT'), await may('friend', 'INSERT'), await may('friend', 'SELECT')]).toEqual([
      true,
      true,
      false,
    ]);
    // Postgres's record of who appears where must still be right.
    await catalog.run('DROP OWNED BY friend, middleman; DROP ROLE friend, middleman', 'shop');
  });

  it('keeps the memberships that the role granted to others', async () => {
    await catalog.run(
      'CREATE ROLE manager CREATEROLE; SET ROLE manager; CREATE ROLE team; CREATE ROLE hire IN ROLE team',
    );
    await deleteRole('manager');
    expect(await catalog.value("SELECT pg_has_role('hire', 'team', 'USAGE')")).toBe(true);
  });

  it("does not let the role's functions and views run as a superuser afterwards", async () => {
    await catalog.run(`
      CREATE ROLE author; CREATE FUNCTION admins() RETURNS name SECURITY DEFINER RETURN current_user;
      CREATE FUNCTION authors() RETURNS name SECURITY DEFINER RETURN current_user; ALTER FUNCTION authors OWNER TO author;
      CREATE VIEW passwords AS TABLE pg_authid; ALTER VIEW passwords OWNER TO author; GRANT SELECT ON passwords TO PUBLIC`);
    // Before Postgres 15 a view cannot use its caller's rights, so it goes to a role that has none.
    const confined = (await catalog.version()) < 15 ? [expect.stringContaining('now belongs to deleted_role_')] : [];
    expect(await deleteRole('author')).toEqual([
      expect.stringContaining('database "postgres" passes to a superuser'),
      ...confined,
    ]);
    await expect(catalog.run('SET ROLE heir; TABLE passwords')).rejects.toThrow(
      'permission denied for table pg_authid',
    );
    expect(await catalog.column('SELECT proname FROM pg_proc WHERE prosecdef')).toEqual(['admins']);
    expect(await catalog.value('SELECT authors()')).toBe('cloud_admin');
  });

  it('loses no table that appears while it works', async () => {
    await catalog.run('CREATE ROLE racer; SET ROLE racer; CREATE SEQUENCE held', 'shop');
    const keeper = await login('keeper');
    await keeper.query("BEGIN; SELECT nextval('held')");
    const deleted = deleteRole('racer');
    await waitUntil('the objects are being handed over', () => catalog.isBlocked());
    await keeper.query('SET ROLE racer; CREATE TABLE latecomer AS SELECT 1 AS id; RESET ROLE; COMMIT');
    await deleted;
    await keeper.end();
    expect(await ownerOf('latecomer')).toBe('heir');
  });

  it('hands over more tables than one transaction can lock', async () => {
    await catalog.run('CREATE ROLE hoarder');
    await catalog.run(
      `DO $$ BEGIN SET ROLE hoarder;
         FOR n IN 1..1500 LOOP EXECUTE format('CREATE TABLE hoard_%s ()', n); IF n % 100 = 0 THEN COMMIT; END IF; END LOOP;
       END $$`,
      'shop',
    );
    await expect(catalog.run('REASSIGN OWNED BY hoarder TO heir', 'shop')).rejects.toThrow('out of shared memory');
    await deleteRole('hoarder');
    expect(await ownerOf('hoard_1500')).toBe('heir');
  });

  it('follows objects into a database that the same spec copies, in an encoding that lacks its name', async () => {
    await catalog.run('CREATE ROLE "🐘"');
    await catalog.run("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'");
    const { oid } = (await catalog.role('🐘')) ?? {};
    await catalog.run(
      `CREATE TABLE kept (); DO $$ BEGIN EXECUTE format('ALTER TABLE kept OWNER TO %s', ${oid}::regrole); END $$`,
      'latin',
    );
    await deleteRole('🐘', { databases: [{ name: 'copy', owner: 'heir', options: options({ TEMPLATE: 'latin' }) }] });
    expect([await ownerOf('kept', 'latin'), await ownerOf('kept', 'copy')]).toEqual(['cloud_admin', 'heir']);
  });

  it('is refused while the objects are in a database that does not allow connections', async () => {
    await catalog.run('CREATE DATABASE sealed');
    await catalog.run('CREATE ROLE hermit LOGIN; CREATE TABLE cave (); ALTER TABLE cave OWNER TO hermit', 'sealed');
    await catalog.run('ALTER DATABASE sealed ALLOW_CONNECTIONS false');
    expect(await catalog.error(400, {}, deltas(null, ['delete_role', 'hermit']))).toContain(
      'role "hermit" has objects or grants in database "sealed", which does not allow connections',
    );
    expect(await catalog.role('hermit')).toMatchObject({ rolcanlogin: true });
    await deleteRole('hermit', {
      databases: [{ name: 'sealed', owner: 'heir', options: options({ ALLOW_CONNECTIONS: true }) }],
    });
    expect(await ownerOf('cave', 'sealed')).toBe('heir');
  });
});
