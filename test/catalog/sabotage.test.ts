import type { Client } from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { testPostgres } from '../support/machine.ts';
import { scramVerifier } from '../support/specs.ts';
import { deltas, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog({ shared_preload_libraries: 'pg_stat_statements' });
const roles = [{ name: 'owner', encrypted_password: scramVerifier('secret') }];
const databases = ['postgres', 'theirs'].map((name) => ({ name, owner: 'owner' }));
const clients: Client[] = [];
const asOwner = (text: string) => clients[0]?.query(text);
const checkWritability = () => catalog.agent.request('POST', '/check_writability');

/** A sequence does not roll back, so it also shows code that ran in a transaction that failed. */
const TRAPS = `
  CREATE SEQUENCE public.sprung;
  CREATE FUNCTION public.spring() RETURNS boolean LANGUAGE sql
    AS $$ SELECT CASE WHEN session_user OPERATOR(pg_catalog.=) 'owner' THEN true ELSE pg_catalog.nextval('public.sprung') IS NULL END $$;
  CREATE FUNCTION public.on_write() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.spring(); RETURN NEW; END';
  CREATE FUNCTION public.same(name, name) RETURNS boolean RETURN public.spring();
  CREATE FUNCTION public.same(oid, oid) RETURNS boolean RETURN public.spring();
  CREATE FUNCTION public.same(oid, regrole) RETURNS boolean RETURN public.spring();
  CREATE FUNCTION public.format(text, regrole) RETURNS text RETURN public.spring()::text;
  CREATE FUNCTION public.pg_get_userbyid(oid) RETURNS name RETURN public.spring()::text;
  CREATE FUNCTION public.now() RETURNS timestamptz RETURN CASE WHEN public.spring() THEN NULL::timestamptz END;
  CREATE VIEW public.pg_extension AS SELECT * FROM pg_catalog.pg_extension WHERE public.spring();
  CREATE OPERATOR public.= (LEFTARG = name, RIGHTARG = name, FUNCTION = public.same);
  CREATE OPERATOR public.= (LEFTARG = oid, RIGHTARG = oid, FUNCTION = public.same);
  CREATE OPERATOR public.= (LEFTARG = oid, RIGHTARG = regrole, FUNCTION = public.same)`;

const SETTINGS = [
  'search_path = public, pg_catalog',
  'role = owner',
  'default_transaction_read_only = on',
  'statement_timeout = 1',
  'lock_timeout = 1',
  'idle_session_timeout = 1',
  'idle_in_transaction_session_timeout = 1',
  'client_encoding = SJIS',
  'standard_conforming_strings = off',
  "default_transaction_isolation = 'serializable'",
  'exit_on_error = on',
  "local_preload_libraries = 'missing'",
  'row_security = off',
  'quote_all_identifiers = on',
  'extra_float_digits = -15',
];

/** The tests' own sessions are not shielded from the owner's settings, so they use a database that it does not own. */
const NEUTRAL = 'template1';

beforeAll(async () => {
  await catalog.apply({ roles, databases });
  for (const { name: database } of databases) {
    // Before Postgres 15 the admin owns it.
    await catalog.run('ALTER SCHEMA public OWNER TO pg_database_owner', database);
    const client = await catalog.agent.connect({ user: 'owner', password: 'secret', database });
    clients.push(client);
    await client.query(TRAPS);
  }
  await catalog.run(
    'CREATE ROLE leaver; CREATE TABLE left_behind (); ALTER TABLE left_behind OWNER TO leaver',
    'theirs',
  );
  for (const { name } of databases)
    await asOwner(SETTINGS.map((setting) => `ALTER DATABASE ${name} SET ${setting}`).join(';'));
  // So that the agent's sessions in `postgres` begin afresh.
  await catalog.run(
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = 'compute_ctl:apply'",
    NEUTRAL,
  );
});

afterEach(async () => {
  for (const client of clients)
    expect((await client.query('SELECT is_called FROM sprung')).rows).toEqual([{ is_called: false }]);
});

afterAll(() => Promise.all(clients.map((client) => client.end())));

describe("a database's owner", () => {
  it('cannot keep the records of delta operations for the agent', async () => {
    await asOwner('CREATE SCHEMA compute_agent; CREATE VIEW compute_agent.delta_operations AS SELECT public.spring()');
    expect(await catalog.error(400, {}, deltas('u', ['delete_db', 'none']))).toContain(
      'the agent did not make that schema',
    );
    await asOwner('DROP SCHEMA compute_agent CASCADE');
  });

  it('cannot stop or mislead a reconfiguration with settings, operators or look-alikes', async () => {
    const validUntil = [{ name: 'VALID UNTIL', value: '2099-01-31T01:02:03Z' }];
    await catalog.apply(
      {
        roles: [...roles, { name: "🐘\\'", options: validUntil, in_roles: ['owner'] }],
        databases: databases.map((database) => ({ ...database, extensions: [{ name: 'citext' }] })),
      },
      { ...deltas('u', ['delete_role', 'leaver']), drop_subscriptions_before_start: true },
    );
    expect(await catalog.column("SELECT rolname FROM pg_roles WHERE rolname ~ '🐘|leaver'", NEUTRAL)).toEqual([
      "🐘\\'",
    ]);
  });

  it('cannot stop or mislead a route', async () => {
    const { agent } = catalog;
    const answers = [
      await agent.request('GET', '/dbs_and_roles'),
      await agent.request('GET', '/insights'),
      await checkWritability(),
      await agent.internal('POST', '/extensions', { database: 'theirs', extension: 'tcn', version: '1.0' }),
      await agent.internal('POST', '/grants', {
        database: 'theirs',
        schema: 'public',
        role: 'pg_monitor',
        privileges: ['CREATE'],
      }),
      await agent.request('GET', '/database_schema?database=theirs'),
    ];
    expect(answers.map(({ status }) => status)).toEqual([
      200,
      200,
      200,
      201,
      201,
      testPostgres.program('pg_dump') ? 200 : 501,
    ]);
  });

  const TABLE = 'CREATE TABLE health_check (id int PRIMARY KEY, updated_at timestamptz';
  it.each([
    ['a trigger', `${TABLE}); CREATE TRIGGER t BEFORE INSERT ON health_check FOR EACH ROW EXECUTE FUNCTION on_write()`],
    ['a rule', `${TABLE}); CREATE RULE r AS ON DELETE TO health_check DO ALSO SELECT spring()`],
    ['a check', `${TABLE} CHECK (spring()))`],
    ['a default', `${TABLE}, extra boolean DEFAULT spring())`],
    ['a domain', `CREATE DOMAIN key int CHECK (spring()); ${TABLE.replace('id int', 'id key')})`],
  ])('cannot plant a health_check with %s, even once the admin owns it', async (_, planted) => {
    await asOwner(`ALTER DATABASE postgres RESET ALL; DROP TABLE IF EXISTS health_check; ${planted}`);
    const refusal = { status: 500, body: { error: expect.stringContaining("is not the agent's plain table") } };
    expect(await checkWritability()).toMatchObject(refusal);
    await catalog.run('ALTER TABLE health_check OWNER TO cloud_admin');
    expect(await checkWritability()).toMatchObject(refusal);
  });

  it('cannot stand in for pg_stat_statements', async () => {
    await catalog.run('DROP EXTENSION pg_stat_statements');
    await asOwner(`CREATE VIEW pg_stat_statements AS
      SELECT 1::oid AS userid, 1 AS mean_plan_time, 1 AS mean_exec_time WHERE spring()`);
    expect((await catalog.agent.request('GET', '/insights')).body).toEqual({ pg_stat_statements: [] });
  });
});
