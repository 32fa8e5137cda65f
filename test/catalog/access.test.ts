import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { valueOf } from '../replication/source.ts';
import { prepareAgent, startAgent } from '../support/agent.ts';
import { localSpec, scramVerifier, withPort } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { AWKWARD_NAMES, options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog();
const ROLES = ['boss', 'user', 'guest'].map((name) => ({ name }));
const may = (database: string, role: string, statement: string) =>
  catalog.run(`BEGIN; SET ROLE "${role}"; ${statement}; ROLLBACK`, database).then(
    () => true,
    (error) => (error.code === '42501' ? false : Promise.reject(error)),
  );

it('the example gives each role what it needs and no more, before and after a grant is removed', async () => {
  const agent = await prepareAgent();
  const spec = withPort(
    parse(readFileSync(join(import.meta.dirname, '../../spec-examples/application.yaml'), 'utf8')),
    agent.pgPort,
  );
  const [file, secret] = [join(agent.directory, 'spec.yaml'), (role: string) => join(agent.directory, 'secrets', role)];
  mkdirSync(join(agent.directory, 'secrets'));
  for (const { name } of spec.cluster.roles) writeFileSync(secret(name), `${name}'s password\n`);
  writeFileSync(file, stringify(spec));
  await agent.run({ args: ['--config', file, '--watch'] });
  const login = (user: string, password = `${user}'s password`) => agent.connect({ user, password, database: 'shop' });
  const [owner, app, reports] = await Promise.all(
    ['shop_owner', 'shop_app', 'shop_reports'].map((user) => login(user)),
  );
  await owner.query('CREATE TABLE sales.later (id int); CREATE SCHEMA private; CREATE TABLE private.keys (id int)');
  const statements = [
    'TABLE sales.orders',
    'TABLE sales.later',
    "INSERT INTO sales.orders (item) VALUES ('x')",
    'TABLE private.keys',
    'TRUNCATE sales.later',
    'CREATE TABLE sales.own ()',
  ];
  const abilities = async (client) => {
    const outcomes = [];
    for (const statement of statements)
      outcomes.push(
        await client.query(statement).then(
          () => 'yes',
          ({ code }) => (code === '42501' ? 'no' : code),
        ),
      );
    return outcomes.join(' ');
  };
  expect(await abilities(app)).toBe('yes yes yes yes no no');
  expect(await abilities(reports)).toBe('yes yes no no no no');
  expect((await app.query('SHOW search_path')).rows).toEqual([{ search_path: 'sales, public' }]);

  spec.cluster.databases[0].grants.pop();
  writeFileSync(file, stringify(spec));
  await expect.poll(() => abilities(reports)).toBe('no no no no no no');
  await owner.query('CREATE TABLE sales.last (id int); GRANT USAGE ON SCHEMA sales TO shop_reports');
  await expect(reports.query('TABLE sales.last')).rejects.toThrow('permission denied for table last');
  expect(await abilities(app)).toBe('yes yes yes yes no no');

  const verifier = () => valueOf(agent, "SELECT rolpassword FROM pg_authid WHERE rolname = 'shop_owner'");
  const before = await verifier();
  writeFileSync(secret('shop_app'), 'rotated');
  await waitUntil('the new password works', () => login('shop_app', 'rotated'));
  await agent.restart();
  expect(await verifier()).toBe(before);
  expect(await agent.sql('SELECT FROM sales.orders', { database: 'shop' })).not.toEqual([]);
  expect(agent.output).not.toContain("'s password");
});

describe('grants', () => {
  it.each(AWKWARD_NAMES.slice(0, 4))('take %j as a name, and hold in their database alone', async (name) => {
    const grants = [{ role: name, access: 'all', schemas: [name] }];
    await catalog.apply({
      roles: [...ROLES, { name }],
      databases: [{ name: 'odd', owner: 'boss', schemas: [{ name }], grants }],
    });
    expect(await catalog.value("SELECT has_schema_privilege($1::name, $1::name::text, 'CREATE')", 'odd', [name])).toBe(
      true,
    );
    expect(await catalog.value("SELECT pg_has_role($1, 'pg_read_all_data', 'USAGE')", 'postgres', [name])).toBe(false);
  });

  it('of an exact spec are taken from listed roles, whoever gave them, and left to others', async () => {
    const cluster = (access?: string) => ({
      reconcile: 'exact',
      roles: ROLES,
      databases: [
        {
          name: 'strict',
          owner: 'boss',
          init_sql: 'CREATE TABLE t (id int)',
          grants: access && [{ role: 'user', access }],
        },
      ],
    });
    await catalog.apply(cluster('all'));
    await catalog.run(
      'CREATE ROLE outsider; GRANT ALL ON t TO outsider WITH GRANT OPTION; SET ROLE outsider; GRANT SELECT (id), DELETE ON t TO guest; GRANT SELECT ON t TO "user" WITH GRANT OPTION',
      'strict',
    );
    await catalog.apply(cluster('read'));
    const tries = [
      ['user', 'TABLE t'],
      ['user', 'DELETE FROM t'],
      ['guest', 'SELECT id FROM t'],
      ['guest', 'DELETE FROM t'],
      ['outsider', 'TABLE t'],
    ];
    expect(await Promise.all(tries.map(([role, statement]) => may('strict', role, statement)))).toEqual([
      true,
      false,
      false,
      false,
      true,
    ]);
    await catalog.apply(cluster());
    expect(await catalog.column('TABLE pg_default_acl', 'strict')).toEqual([]);
  });

  it('cost an unchanged spec no visit, and a plan finds the drift that it would miss', async () => {
    const cluster = {
      roles: ROLES,
      databases: [
        { name: 'quiet', owner: 'boss', init_sql: 'CREATE TABLE t ()', grants: [{ role: 'user', access: 'write' }] },
      ],
    };
    await catalog.apply(cluster);
    await catalog.run('REVOKE DELETE ON t FROM "user"', 'quiet');
    await catalog.agent.configure(catalog.spec(cluster));
    expect(await may('quiet', 'user', 'DELETE FROM t')).toBe(false);
    expect((await catalog.plan(cluster)).steps.map(({ description }) => description)).toEqual([
      'set the privileges in database "quiet": write for "user"',
    ]);
    await catalog.apply(cluster);
    // A table that another role made shows from outside.
    await catalog.run('CREATE TABLE u (); ALTER TABLE u OWNER TO guest', 'quiet');
    await catalog.agent.configure(catalog.spec(cluster));
    expect([await may('quiet', 'user', 'DELETE FROM t'), await may('quiet', 'user', 'TABLE u')]).toEqual([true, true]);
  });
});

it('settings of roles and databases are set, checked beforehand, and taken away by an exact spec', async () => {
  const stored = () =>
    catalog.column(
      "SELECT unnest(setconfig) FROM pg_db_role_setting WHERE setrole = to_regrole('tuned') OR setdatabase = (SELECT oid FROM pg_database WHERE datname = 'tuned') ORDER BY 1",
    );
  const cluster = (settings: object, role = {}) => ({
    roles: [{ name: 'tuned', settings, ...role }, ...ROLES],
    databases: [{ name: 'tuned', owner: 'tuned', settings: { datestyle: ['ISO', 'DMY'] } }],
  });
  await catalog.apply(
    cluster(
      { search_path: '"$user", Mixed, "a,B"', TimeZone: 'UTC' },
      { in_roles: ['boss'], options: options({ CREATEDB: null, 'CONNECTION LIMIT': 3 }) },
    ),
  );
  expect(await stored()).toEqual(['DateStyle=ISO, DMY', 'TimeZone=UTC', 'search_path="$user", mixed, "a,B"']);
  expect(await catalog.error(400, cluster({ work_mem: 'plenty' }))).toMatch(
    /^cluster.roles\[0].settings: invalid value for parameter "work_mem"/,
  );

  await catalog.apply(cluster({}));
  expect(await stored()).toHaveLength(3);
  await catalog.apply({ ...cluster({ search_path: [] }), reconcile: 'exact' });
  expect(await stored()).toEqual(['DateStyle=ISO, DMY', 'search_path=""']);
  expect(await catalog.role('tuned')).toMatchObject({ rolcreatedb: false, rolconnlimit: -1, rolcanlogin: true });
  expect(await catalog.value("SELECT pg_has_role('tuned', 'boss', 'MEMBER')")).toBe(false);
});

describe('init_sql', () => {
  const withScripts = (name: string, ...init_sql: string[]) => ({
    roles: ROLES,
    databases: [{ name, owner: 'boss', init_sql }],
  });

  it('runs as the owner, all or nothing, and once', async () => {
    const first = 'CREATE TABLE runs AS SELECT session_user AS who';
    expect(await catalog.error(500, withScripts('once', first, 'SELECT 1 / 0'))).toContain(
      'run init_sql as "boss" in database "once" failed: division by zero',
    );
    expect(await catalog.error(500, withScripts('once', first, 'COMMIT'))).toContain('transaction commands');
    await catalog.apply(withScripts('once', first));
    await catalog.apply(withScripts('once', first, 'INSERT INTO runs VALUES (user)'));
    expect(await catalog.column('TABLE runs', 'once')).toEqual(['boss']);
    expect(await catalog.database('once')).toMatchObject({ datconnlimit: -1 });
  });

  it('is neither skipped nor doubled by a kill', async () => {
    const script = "CREATE TABLE runs AS SELECT 1; SELECT pg_sleep(current_setting('test.pause')::int)";
    const spec = (pause: number) => localSpec({ ...withScripts('cut', script), settings: { 'test.pause': pause } });
    const agent = await startAgent({ spec: spec(600), waitFor: 'init' });
    await waitUntil('the script runs', () =>
      valueOf(agent, "SELECT true FROM pg_stat_activity WHERE wait_event = 'PgSleep'"),
    );
    await agent.kill();
    expect(await (await agent.restart({ spec: spec(0) })).sql('TABLE runs', { database: 'cut' })).toHaveLength(1);
  });
});

it('an export has what the cluster has, and planning it shows no change', async () => {
  const grants = [
    { role: 'guest', access: 'read' },
    { role: 'user', access: 'write', schemas: ['s'] },
  ];
  const spec = catalog.spec({
    roles: ROLES,
    databases: [{ name: 'shown', owner: 'boss', schemas: [{ name: 's' }], grants, extensions: [{ name: 'citext' }] }],
  });
  spec.cluster.settings['app.jwt_secret'] = 'never shown';
  await catalog.agent.configure(spec);
  await catalog.run(
    "CREATE ROLE by_hand NOINHERIT PASSWORD 'x' VALID UNTIL '2040-01-02 03:04:05.678+02' IN ROLE boss; ALTER ROLE by_hand SET search_path = 'A b', c",
  );
  const { body: exported } = await catalog.agent.request('GET', '/export');
  expect(JSON.stringify([exported, (await catalog.agent.request('GET', '/spec')).body])).not.toContain('never shown');
  expect(exported.cluster.databases.find(({ name }) => name === 'shown')).toMatchObject({
    grants,
    schemas: [{ name: 's', owner: 'boss' }],
  });
  expect(exported.cluster.roles.find(({ name }) => name === 'by_hand')).toMatchObject({
    in_roles: ['boss'],
    settings: { search_path: ['A b', 'c'] },
  });
  expect((await catalog.agent.request('POST', '/configure?dry_run=true', exported)).body).toEqual({
    steps: [],
    settings: [],
    warnings: [],
  });
});

it('many new roles can log in, and the one whose password is empty has none', async () => {
  const roles = Array.from({ length: 60 }, (_, n) => ({
    name: `many_${n}`,
    encrypted_password: scramVerifier(n === 0 ? '' : `pw${n}`),
  }));
  await catalog.apply({ roles });
  await catalog.agent.connect({ user: 'many_59', password: 'pw59' });
  expect(await catalog.role('many_0')).toMatchObject({ rolpassword: null });
});
