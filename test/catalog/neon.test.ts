import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startAgent, startSharedAgent } from '../support/agent.ts';
import { type NeonCluster, startNeonCluster } from '../support/neon/cluster.ts';
import { waitUntil } from '../support/wait.ts';
import { Catalog, deltas, type Json, options } from './catalog.ts';

const migrationId = (where: Catalog) =>
  where.value('SELECT id::int FROM neon_migration.migration_id WHERE key = 0').catch(() => undefined);
const specsOf =
  (neon: () => NeonCluster) =>
  (cluster: Json = {}, rest: Json = {}) =>
    neon().spec({
      ...rest,
      cluster: { settings: { shared_preload_libraries: 'pg_stat_statements', log_connections: 'on' }, ...cluster },
    });
const extensionsOf = (where: Catalog) =>
  where.column(
    "SELECT extname || ' in ' || extnamespace::regnamespace FROM pg_extension WHERE extname <> 'plpgsql' ORDER BY 1",
  );

describe('a new timeline on Neon storage', () => {
  let neon: NeonCluster;
  const catalog = new Catalog(specsOf(() => neon));
  const cluster = {
    roles: [
      { name: 'app' },
      { name: 'jwt' },
      { name: 'auditor', privileged: false, options: options({ BYPASSRLS: null }) },
    ],
    databases: [{ name: 'shop', owner: 'app' }],
  };
  const rest = {
    local_proxy_config: { jwks: [{ id: '1', role_names: ['jwt'], jwks_url: 'http://127.0.0.1/', provider_name: 'p' }] },
  };

  beforeAll(async () => {
    neon = await startNeonCluster({ seed: [] });
    catalog.agent = await startSharedAgent({ spec: catalog.spec(cluster, rest), pgbin: neon.pgbin });
    await waitUntil('the migrations have run', async () => (await migrationId(catalog)) === 12);
  });
  afterAll(async () => {
    await catalog.agent.dispose();
    await neon.stop();
  });

  it('has the privileged role, and every role in it but those that log in by token', async () => {
    const rights = {
      rolcreatedb: true,
      rolcreaterole: true,
      rolreplication: true,
      rolbypassrls: true,
      rolsuper: false,
    };
    expect(await catalog.role('neon_superuser')).toMatchObject({ ...rights, rolcanlogin: false });
    expect(await catalog.role('app')).toMatchObject({ ...rights, rolcanlogin: true, rolinherit: true });
    expect(await catalog.role('jwt')).toMatchObject({ rolcanlogin: true, rolcreatedb: false, rolbypassrls: false });
    expect(
      await catalog.column(
        "SELECT member::regrole::text FROM pg_auth_members WHERE roleid = 'neon_superuser'::regrole",
      ),
    ).toEqual(['app']);
    expect((await catalog.plan(cluster, rest)).steps).toEqual([]);
  });

  it('has had the migrations', async () => {
    const from16 = (await catalog.version()) >= 16;
    const groups =
      "SELECT concat(roleid::regrole, CASE WHEN admin_option THEN '*' END) FROM pg_auth_members WHERE member = 'neon_superuser'::regrole ORDER BY 1";
    expect(await catalog.column(groups)).toEqual([
      ...(from16 ? ['pg_create_subscription'] : []),
      'pg_monitor*',
      'pg_read_all_data',
      'pg_signal_backend*',
      'pg_write_all_data',
    ]);
    expect(
      await catalog.column("SELECT proname FROM pg_proc WHERE proacl::text ~ 'neon_superuser=X' ORDER BY 1"),
    ).toEqual([
      ...(from16 ? ['pg_export_snapshot', 'pg_log_standby_snapshot'] : []),
      'pg_show_replication_origin_status',
    ]);
  });

  it('has the extensions and the health check in postgres', async () => {
    expect(await extensionsOf(catalog)).toEqual(['neon in neon', 'pg_stat_statements in public']);
    expect(await catalog.column('SELECT id FROM public.health_check')).toEqual([1]);
    expect(await catalog.agent.request('POST', '/check_writability')).toMatchObject({ status: 200, body: true });
  });

  it("opens each database, and the admin's later tables in it, to the privileged role", async () => {
    await catalog.run('CREATE TABLE from_extension (id serial)', 'shop');
    const access = `SELECT ARRAY[has_database_privilege('neon_superuser', 'shop', 'CREATE'), has_schema_privilege('app', 'public', 'CREATE WITH GRANT OPTION'),
      has_table_privilege('neon_superuser', 'from_extension', 'TRUNCATE WITH GRANT OPTION'),
      has_sequence_privilege('neon_superuser', 'from_extension_id_seq', 'UPDATE WITH GRANT OPTION')]`;
    expect(await catalog.value(access, 'shop')).toEqual([true, true, true, true]);
  });

  it('enters a listed database only when its schema public needs work', async () => {
    await catalog.run('CREATE DATABASE adopted OWNER app');
    await catalog.run('DROP SCHEMA public; CREATE SCHEMA public', 'adopted');
    await catalog.run('CREATE DATABASE bare OWNER app');
    await catalog.run('DROP SCHEMA public', 'bare');
    const listed = { databases: ['shop', 'adopted', 'bare'].map((name) => ({ name, owner: 'app' })) };
    const visits = (name: string) =>
      catalog.agent.output.split(`database=${name} application_name=compute_ctl`).length - 1;
    const before = visits('shop');
    expect((await catalog.plan(listed)).steps.map(({ description }) => description)).toEqual([
      'prepare schema "public" in database "adopted"',
    ]);
    await catalog.apply(listed);
    expect(
      await catalog.value("SELECT nspowner::regrole::text FROM pg_namespace WHERE nspname = 'public'", 'adopted'),
    ).toBe('app');
    await expect.poll(() => visits('bare')).toBe(3);
    expect([visits('shop'), visits('adopted')]).toEqual([before, 3]);
  });

  it('prepares and grants an existing database whose encoding cannot spell its name', async () => {
    await catalog.run(`CREATE DATABASE "🐘" OWNER app TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'`);
    await catalog.apply({ databases: [{ name: '🐘', owner: 'app' }] });
    expect(await catalog.value("SELECT has_database_privilege('neon_superuser', '🐘', 'CREATE')")).toBe(true);
  });

  it('drops an invalid database that the spec does not name, and keeps its records in schema neon', async () => {
    await catalog.run('CREATE DATABASE half');
    await catalog.run("UPDATE pg_database SET datconnlimit = -2 WHERE datname = 'half'");
    await catalog.apply({}, { ...deltas('u', ['delete_role', 'jwt']), drop_subscriptions_before_start: true });
    expect([await catalog.database('half'), await catalog.role('jwt')]).toEqual([undefined, undefined]);
    expect(await catalog.agent.sql('TABLE neon.drop_subscriptions_done')).toEqual([
      { id: 1, timeline_id: neon.timelineId },
    ]);
    expect(await catalog.column('SELECT done FROM neon.delta_operations')).toEqual([true]);
    expect(await catalog.error(400, {}, deltas('v', ['delete_role', 'neon_superuser']))).toContain(
      'is the privileged role',
    );
  });
});

describe('a timeline that compute_ctl has run', () => {
  async function inherit(migrations: number, seed: string[], rest: Json = {}): Promise<[Catalog, NeonCluster]> {
    const neon = await startNeonCluster({
      seed: [
        'CREATE ROLE neon_superuser; CREATE ROLE member NOINHERIT IN ROLE neon_superuser; CREATE ROLE outsider BYPASSRLS',
        'CREATE SCHEMA neon; CREATE SCHEMA neon_migration; CREATE TABLE neon_migration.migration_id (key int PRIMARY KEY, id bigint)',
        `INSERT INTO neon_migration.migration_id VALUES (0, ${migrations})`,
        ...seed,
      ],
    });
    onTestFinished(() => neon.stop());
    const catalog = new Catalog(specsOf(() => neon));
    catalog.agent = await startAgent({ spec: catalog.spec({}, rest), pgbin: neon.pgbin });
    return [catalog, neon];
  }

  it('is brought up to date, and loses the subscriptions of its parent', async () => {
    const [catalog, neon] = await inherit(
      1,
      [
        "CREATE EXTENSION neon SCHEMA public VERSION '1.0'",
        "CREATE TABLE neon.drop_subscriptions_done (id int PRIMARY KEY GENERATED BY DEFAULT AS IDENTITY, timeline_id text); INSERT INTO neon.drop_subscriptions_done VALUES (1, 'parent')",
        "CREATE SUBSCRIPTION parents CONNECTION 'host=127.0.0.1' PUBLICATION p WITH (connect = false)",
      ],
      { drop_subscriptions_before_start: true },
    );
    expect(await extensionsOf(catalog)).toContain('neon in neon');
    expect(await catalog.value("SELECT extversion FROM pg_extension WHERE extname = 'neon'")).toBe('1.1');
    expect(await catalog.column('SELECT subname FROM pg_subscription')).toEqual([]);
    expect(await catalog.column('SELECT timeline_id FROM neon.drop_subscriptions_done')).toEqual([neon.timelineId]);

    await waitUntil('the migrations have run', async () => (await migrationId(catalog)) === 12);
    expect(await catalog.role('member')).toMatchObject({ rolinherit: true });
    expect(await catalog.role('outsider')).toMatchObject({ rolbypassrls: false });
    expect(await catalog.role('neon_superuser')).toMatchObject({ rolbypassrls: false });
  });

  it('is left as it is by a replica, which still agrees to what is already so', async () => {
    const [catalog] = await inherit(1, ['GRANT USAGE ON SCHEMA neon TO member'], { mode: 'Replica' });
    await catalog.apply({ roles: [{ name: 'newcomer' }] }, { mode: 'Replica' });
    expect([await catalog.role('newcomer'), await migrationId(catalog)]).toEqual([undefined, 1]);

    const grant = (privilege: string) =>
      catalog.agent.internal('POST', '/grants', {
        database: 'postgres',
        schema: 'neon',
        role: 'member',
        privileges: [privilege],
      });
    const readOnly = { status: 500, body: { error: expect.stringMatching(/read-only|recovery/) } };
    expect(await grant('USAGE')).toMatchObject({ status: 201 });
    expect(await grant('CREATE')).toMatchObject(readOnly);
    expect(await catalog.agent.request('POST', '/check_writability')).toMatchObject(readOnly);
  });

  it('stays running at the last migration that worked, and counts the failure', async () => {
    const [catalog] = await inherit(2, ['ALTER FUNCTION pg_show_replication_origin_status RENAME TO hidden']);
    await waitUntil('the failure is reported', () => catalog.agent.output.includes('migration 11 failed'));
    expect(await migrationId(catalog)).toBe(10);
    expect(await catalog.role('outsider')).toMatchObject({ rolbypassrls: true });
    expect((await catalog.agent.request('GET', '/metrics')).body).toContain(
      'compute_ctl_db_migration_failed_total{migration_id="11"} 1',
    );
    expect(await catalog.agent.status()).toMatchObject({ status: 'running' });
  });
});
