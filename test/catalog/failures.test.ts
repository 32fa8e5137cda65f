import type { Client } from 'pg';
import { describe, expect, it } from 'vitest';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { deltas, type Json, options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog({ max_connections: 12 });
const password = scramVerifier('secret');
const login = (user: string) => catalog.agent.connect({ user, password: 'secret', database: 'postgres' });
const database = (fields: Json) => ({ databases: [{ name: 'd', owner: 'bystander', ...fields }] });
const admin = (values: Record<string, string | null>) => ({
  roles: [{ name: 'cloud_admin', options: options(values) }],
});

describe('a spec that cannot work', () => {
  it.each<[string, Json, Json?]>([
    [
      'cluster.databases[0].owner: role "bystandr" is not in the spec or the cluster (did you mean "bystander"?)',
      database({ owner: 'bystandr' }),
    ],
    ['cluster.roles[1].in_roles[0]: role "pg_monitr" is not', { roles: [{ name: 'x', in_roles: ['pg_monitr'] }] }],
    ['role "x" cannot be a member of itself', { roles: [{ name: 'x', in_roles: ['x'] }] }],
    [
      'cluster.roles[1].in_roles[1]: role "hen" cannot join "egg", which is or would be a member of "hen"',
      {
        roles: [
          { name: 'hen', in_roles: ['pg_monitor', 'egg'] },
          { name: 'egg', in_roles: ['hen'] },
        ],
      },
    ],
    ['cluster.roles[1].name: duplicate name', { roles: [{ name: 'bystander' }] }],
    ['over the limit of 63 bytes', { roles: [{ name: 'é'.repeat(32) }] }],
    ['is not a known option', { roles: [{ name: 'x', options: options({ 'LOGIN; DROP ROLE y': null }) }] }],
    ['ENCODING must be a single word', database({ options: options({ ENCODING: "UTF8'; --" }) })],
    [
      'template "templat0" is not in the spec or the cluster (did you mean "template0"?)',
      database({ options: options({ TEMPLATE: 'templat0' }) }),
    ],
    ['the templates of "d" go round in a circle', database({ options: options({ TEMPLATE: 'd' }) })],
    [
      'extensions[0]: this Postgres has no extension "hstor" (did you mean "hstore"?)',
      database({ extensions: [{ name: 'hstor' }] }),
    ],
    ['can be only in schema "pg_catalog"', database({ extensions: [{ name: 'plpgsql', schema: 'public' }] })],
    ['so it must allow connections', database({ name: 'postgres', options: options({ ALLOW_CONNECTIONS: 'false' }) })],
    ['NOLOGIN would disable it', admin({ NOLOGIN: null })],
    ['NOSUPERUSER would disable it', admin({ SUPERUSER: 'false' })],
    ['VALID UNTIL would disable it', admin({ 'VALID UNTIL': '2001-01-01' })],
    [
      'role "cloud_admin" is the agent\'s admin, so it cannot be deleted',
      {},
      deltas('u', ['delete_role', 'cloud_admin']),
    ],
    ['so it cannot be renamed', {}, deltas('u', ['rename_role', 'cloud_admin', 'x'])],
    ['role "pg_monitor" belongs to Postgres', {}, deltas('u', ['delete_role', 'pg_monitor'])],
    ['Postgres reserves the role name "pg_x"', {}, deltas('u', ['rename_role', 'x', 'pg_x'])],
    ['"postgres" is a system database', {}, deltas('u', ['delete_db', 'postgres'])],
    ['"d" is both deleted and listed', database({}), deltas(null, ['delete_db', 'd'])],
    ['add an operation_uuid', {}, deltas(null, ['delete_db', 'live'], ['rename_db', 'staging', 'live'])],
    [
      'add an operation_uuid',
      {},
      deltas(null, ['rename_db', 'a', 't'], ['rename_db', 'b', 'a'], ['rename_db', 't', 'b']),
    ],
  ])('is refused, and nothing changes: %s', async (cause, cluster, rest) => {
    const roles = [{ name: 'bystander' }, ...((cluster.roles as Json[] | undefined) ?? [])];
    expect(await catalog.error(400, { ...cluster, roles }, rest)).toContain(cause);
    expect(await catalog.role('bystander')).toBeUndefined();
    expect(await catalog.agent.status()).toMatchObject({ status: 'running', error: null });
  });
});

describe('a step that fails', () => {
  it('takes every other role change with it', async () => {
    await catalog.run('CREATE ROLE steady');
    const roles = [
      { name: 'steady', encrypted_password: password },
      { name: 'hen', in_roles: ['pg_database_owner'] },
    ];
    expect(await catalog.error(500, { roles })).toMatch(
      /grant role "pg_database_owner" to "hen" failed: .* cannot have explicit members. No earlier step was applied/,
    );
    expect(await catalog.role('hen')).toBeUndefined();
    expect(await catalog.role('steady')).toMatchObject({ rolpassword: null });
    expect(catalog.agent.output).not.toContain(password);
  });

  it('says what was already done, and lets a corrected spec through', async () => {
    const cluster = (encoding: string) => ({
      roles: [{ name: 'app' }],
      databases: [
        { name: 'first', owner: 'app' },
        { name: 'second', owner: 'app', options: options({ ENCODING: encoding }) },
        { name: 'third', owner: 'app' },
      ],
    });
    const error = await catalog.error(500, cluster('KLINGON'));
    expect(error).toMatch(/create database "second" failed: KLINGON is not a valid encoding name/);
    expect(error).toMatch(/Already done: create role "app"; create database "first"$/);
    expect(await catalog.agent.status()).toMatchObject({ status: 'running', error });
    await catalog.apply(cluster('UTF8'));
  });

  it('names whoever holds the lock that it waited for', async () => {
    await catalog.apply({ roles: [{ name: 'holder', encrypted_password: password }] });
    const holder = await login('holder');
    const { rows } = await holder.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
    await holder.query("SET application_name = 'slow job'; BEGIN; ALTER ROLE holder PASSWORD 'mine'");
    const cluster = { roles: [{ name: 'holder', encrypted_password: null }] };
    const error = await catalog.error(500, cluster);
    expect(error).toContain('alter role "holder": no password failed: canceling statement due to lock timeout');
    expect(error).toContain(
      `blocked by process ${rows[0]?.pid} (user "holder", database "postgres", application "slow job", idle in transaction)`,
    );
    await holder.end();
    await catalog.apply(cluster);
  });
});

describe("the agent's connections", () => {
  const withExtensions = (...names: string[]) => ({
    roles: [{ name: 'user', encrypted_password: password }],
    databases: names.map((name) => ({ name, owner: 'user', extensions: [{ name: 'citext' }] })),
  });

  it('are as many as reconfigure_concurrency, and no more', async () => {
    await catalog.apply({
      roles: [{ name: 'keeper', encrypted_password: password, options: options({ SUPERUSER: null }) }],
    });
    const keeper = await login('keeper');
    await keeper.query("BEGIN; COMMENT ON DATABASE template1 IS 'held'");
    const applied = catalog.apply(withExtensions('c1', 'c2', 'c3', 'c4'), { reconfigure_concurrency: 2 });
    const workers = () =>
      catalog.column("SELECT wait_event_type FROM pg_stat_activity WHERE application_name = 'compute_ctl:apply'");
    await waitUntil('two workers wait', async () => (await workers()).filter((wait) => wait === 'Lock').length >= 2);
    expect(await workers()).toEqual(['Lock', 'Lock']);
    await keeper.end();
    await applied;
  });

  it('fit when users have taken every slot', async () => {
    await catalog.apply(withExtensions());
    const users: Client[] = [];
    await expect(async () => {
      for (;;) users.push(await login('user'));
    }).rejects.toMatchObject({ code: '53300' });
    await catalog.apply(withExtensions('f1', 'f2', 'f3', 'f4', 'f5', 'f6'), { reconfigure_concurrency: 6 });
    await Promise.all(users.map((user) => user.end()));
    expect(await catalog.value("SELECT count(*)::int FROM pg_extension WHERE extname = 'citext'", 'f6')).toBe(1);
  });
});
