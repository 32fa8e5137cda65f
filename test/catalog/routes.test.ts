import { get } from 'node:http';
import { beforeAll, describe, expect, it } from 'vitest';
import type { DatabasesAndRoles } from '../../src/api/catalog.ts';
import { quoteName } from '../../src/postgres/quoting.ts';
import { childrenOf, signalProcess } from '../../src/system/processes.ts';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { AWKWARD_NAMES, options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog({ shared_preload_libraries: 'pg_stat_statements' });
const verifier = scramVerifier('secret');
const hasPgDump = testPostgres.program('pg_dump') !== undefined;
const schemaOf = (database: string) =>
  catalog.agent.request('GET', `/database_schema?database=${encodeURIComponent(database)}`);
const login = () => catalog.agent.connect({ user: 'app', password: 'secret', database: 'shop' });

beforeAll(async () => {
  await catalog.apply({
    roles: [{ name: 'app', encrypted_password: verifier }, ...AWKWARD_NAMES.map((name) => ({ name }))],
    databases: [
      { name: 'shop', owner: 'app' },
      { name: 'closed', owner: 'app', options: options({ ALLOW_CONNECTIONS: false }) },
      ...AWKWARD_NAMES.map((name) => ({ name, owner: name })),
    ],
  });
});

describe('the catalog routes', () => {
  it('/dbs_and_roles lists everything', async () => {
    const { roles, databases } = (await catalog.agent.request('GET', '/dbs_and_roles')).body as DatabasesAndRoles;
    expect(roles).toContainEqual({ name: 'app', encrypted_password: verifier, options: null });
    expect(databases).toContainEqual({
      name: 'closed',
      owner: 'app',
      options: null,
      restrict_conn: true,
      invalid: false,
    });
    for (const name of AWKWARD_NAMES) {
      expect(roles).toContainEqual({ name, encrypted_password: null, options: null });
      expect(databases).toContainEqual({ name, owner: name, options: null, restrict_conn: false, invalid: false });
    }
  });

  it('/check_writability keeps one row up to date', async () => {
    const check = async () => {
      expect(await catalog.agent.request('POST', '/check_writability')).toMatchObject({ status: 200, body: true });
      return catalog.column("SELECT id || ' ' || updated_at FROM public.health_check");
    };
    const [first, second] = [await check(), await check()];
    expect(second).toEqual([expect.stringMatching(/^1 /)]);
    expect(second).not.toEqual(first);
  });

  it.each([
    ['disk_full', { status: 200, body: true }],
    ['io_error', { status: 500, body: { error: expect.stringContaining('cannot write') } }],
  ])('/check_writability judges the error %s', async (condition, answer) => {
    await catalog.run(`
      DROP TABLE IF EXISTS health_check;
      CREATE FUNCTION fail() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE ${condition} USING MESSAGE = 'cannot write'; END $$;
      CREATE EVENT TRIGGER fail ON ddl_command_start WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION fail()`);
    expect(await catalog.agent.request('POST', '/check_writability')).toMatchObject(answer);
    await catalog.run('DROP FUNCTION fail CASCADE');
  });

  it("/insights gives users' statements, slowest first, and nothing without the extension", async () => {
    const client = await login();
    await client.query('SELECT pg_sleep(0.01)');
    await client.query('SELECT 1');
    await client.end();
    const insights = async () =>
      (await catalog.agent.request('GET', '/insights')).body as { pg_stat_statements: Record<string, number>[] };
    const statements = (await insights()).pg_stat_statements;
    expect(statements.map(({ query }) => query).sort()).toEqual(['SELECT $1', 'SELECT pg_sleep($1)']);
    expect(statements[0]?.mean_exec_time).toBeGreaterThanOrEqual(statements[1]?.mean_exec_time ?? NaN);
    await catalog.run('DROP EXTENSION pg_stat_statements');
    expect(await insights()).toEqual({ pg_stat_statements: [] });
  });

  it('/extensions creates, then updates, then has nothing to do', async () => {
    for (const version of ['1.7', '1.8', '1.8']) {
      const answer = await catalog.agent.internal('POST', '/extensions', {
        extension: 'hstore',
        database: 'shop',
        version,
      });
      expect(answer).toMatchObject({ status: 201, body: { extension: 'hstore', version } });
      const installed = "SELECT extversion || extnamespace::regnamespace FROM pg_extension WHERE extname = 'hstore'";
      expect(await catalog.value(installed, 'shop')).toBe(`${version}public`);
    }
  });

  it('/grants writes only what is missing', async () => {
    await catalog.run('CREATE SCHEMA auth', 'shop');
    const request = { database: 'shop', schema: 'auth', role: 'app', privileges: ['USAGE', 'CREATE'] };
    const grant = async () => {
      expect(await catalog.agent.internal('POST', '/grants', request)).toMatchObject({ status: 201, body: request });
      return catalog.value("SELECT xmin || nspacl::text FROM pg_namespace WHERE nspname = 'auth'", 'shop');
    };
    const first = await grant();
    expect(first).toContain('app=UC/');
    expect(await grant()).toBe(first);
  });

  it.each(['zoë', '🐘 keeper', 'public'])(
    '/grants reaches role %s from a database in another encoding',
    async (role) => {
      const database = `latin ${role}`;
      await catalog.apply({
        roles: role === 'public' ? [] : [{ name: role }],
        databases: [
          {
            name: database,
            owner: 'app',
            options: options({ TEMPLATE: 'template0', ENCODING: 'LATIN1', LOCALE: 'C' }),
          },
        ],
      });
      await catalog.run('CREATE SCHEMA "café $$"', database);
      const request = { database, schema: 'café $$', role, privileges: ['USAGE'] };
      expect(await catalog.agent.internal('POST', '/grants', request)).toMatchObject({ status: 201 });
      const oid = await catalog.value('SELECT oid FROM pg_roles WHERE rolname = $1', 'postgres', [role]);
      const grantees = "SELECT grantee FROM pg_namespace, aclexplode(nspacl) WHERE nspname = 'café $$'";
      expect(await catalog.column(grantees, database)).toContain(oid ?? 0);
    },
  );

  it.each([
    ['/extensions', { database: 'shoq' }, 404, 'database "shoq" does not exist (did you mean "shop"?)'],
    ['/extensions', { database: 'closed' }, 400, 'does not allow connections'],
    ['/extensions', { extension: 'citex' }, 400, 'no extension "citex" (did you mean "citext"?)'],
    ['/extensions', { version: "9'; --" }, 500, 'invalid extension version name'],
    ['/grants', { role: 'nobody' }, 400, 'role "nobody" does not exist'],
    ['/grants', { schema: 'nowhere' }, 400, 'has no schema "nowhere"'],
    ['/grants', { privileges: ['USAGE ON SCHEMA public TO PUBLIC; --'] }, 400, 'is not one of USAGE, CREATE'],
  ])('%s explains %j', async (path, fault, status, cause) => {
    const sound = {
      database: 'shop',
      extension: 'citext',
      version: '1.6',
      schema: 'public',
      role: 'app',
      privileges: ['USAGE'],
    };
    const answer = await catalog.agent.internal('POST', path, { ...sound, ...fault });
    expect(answer).toMatchObject({ status, body: { error: expect.stringContaining(cause) } });
  });

  it.each(AWKWARD_NAMES)('takes the name %s', async (name) => {
    await catalog.run(`CREATE SCHEMA ${quoteName(name)}`, name);
    const grant = await catalog.agent.internal('POST', '/grants', {
      database: name,
      schema: name,
      role: name,
      privileges: ['USAGE'],
    });
    const install = await catalog.agent.internal('POST', '/extensions', {
      database: name,
      extension: 'tcn',
      version: '1.0',
    });
    expect([grant.status, install.status]).toEqual([201, 201]);
    const outcome = "SELECT has_schema_privilege($1::name, $1::text, 'USAGE') FROM pg_extension WHERE extname = 'tcn'";
    expect(await catalog.value(outcome, name, [name])).toBe(true);
    expect(await schemaOf(name)).toMatchObject(
      hasPgDump
        ? { status: 200, body: expect.stringContaining(name.replaceAll('"', '""')) }
        : { status: 501, body: { error: expect.stringContaining('there is no pg_dump') } },
    );
  });
});

describe.runIf(available('pg_dump', hasPgDump))('/database_schema', () => {
  it('gives the schema without the data, and 404 for no such database', async () => {
    await catalog.run(
      "CREATE TABLE orders AS SELECT 'private' || ' row' AS note; ALTER TABLE orders OWNER TO app",
      'shop',
    );
    const { body } = await schemaOf('shop');
    expect(body).toMatch(/CREATE TABLE public.orders[^]*dump complete/);
    expect(body).not.toContain('private row');
    expect(await schemaOf('missing')).toMatchObject({ status: 404 });
  });

  it('runs four dumps at a time, and answers them all', async () => {
    const holder = await login();
    await holder.query('BEGIN; CREATE TABLE awaited (); COMMIT; BEGIN; LOCK awaited');
    const running = () => childrenOf(catalog.agent.child.pid as number).filter(({ name }) => name === 'pg_dump').length;
    const answers = Promise.all(Array.from({ length: 10 }, () => schemaOf('shop')));
    const waiting = "SELECT count(*)::int FROM pg_locks WHERE relation = 'awaited'::regclass AND NOT granted";
    await waitUntil('the dumps wait', async () => Number(await catalog.value(waiting, 'shop')) >= 4);
    expect(running()).toBe(4);
    await holder.end();
    for (const answer of await answers) {
      expect(answer).toMatchObject({ status: 200, body: expect.stringContaining('dump complete') });
    }
  });

  it('ends the dump when the client hangs up', async () => {
    const holder = await login();
    await holder.query('BEGIN; CREATE TABLE held (); COMMIT; BEGIN; LOCK held');
    const dumps = () =>
      catalog.column(
        "SELECT wait_event_type FROM pg_stat_activity WHERE application_name LIKE 'compute_ctl:database_schema%'",
      );
    const request = get(`${catalog.agent.url}/database_schema?database=shop`, {
      headers: { authorization: `Bearer ${catalog.agent.token}` },
    });
    request.on('error', () => undefined);
    await waitUntil('the dump waits', async () => (await dumps()).includes('Lock'));
    const { pid } = await waitUntil('it is found', () =>
      childrenOf(catalog.agent.child.pid as number).find(({ name }) => name === 'pg_dump'),
    );
    // So that it cannot end of its own accord.
    signalProcess(pid, 'SIGSTOP');
    request.destroy();
    await waitUntil('the dump has gone', () => !signalProcess(pid, 0));
    await holder.end();
  });
});
