import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { scramVerifier } from '../support/specs.ts';
import { deltas, options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog();
const isMember = (member: string, group: string) =>
  catalog.value("SELECT pg_has_role($1, $2, 'USAGE')", 'postgres', [member, group]);
const RIGHTS = { rolcreatedb: true, rolcreaterole: true, rolreplication: true, rolbypassrls: true };
const NO_RIGHTS = { rolcreatedb: false, rolcreaterole: false, rolreplication: false, rolbypassrls: false };

describe('roles', () => {
  it('creates a role that can log in and nothing more, and leaves no other trace', async () => {
    const digest = createHash('md5').update('old-secretlegacy').digest('hex');
    await catalog.apply({
      roles: [
        { name: 'plain', encrypted_password: scramVerifier('secret') },
        { name: 'legacy', encrypted_password: digest },
      ],
    });
    expect(await catalog.role('plain')).toMatchObject({ ...NO_RIGHTS, rolsuper: false, rolinherit: true });
    for (const [user, password] of [
      ['plain', 'secret'],
      ['legacy', 'old-secret'],
    ] as const) {
      const client = await catalog.agent.connect({ user, password, database: 'postgres' });
      expect((await client.query('SELECT current_user')).rows).toEqual([{ current_user: user }]);
      await client.end();
    }
    expect(await catalog.role('neon_superuser')).toBeUndefined();
    expect(await catalog.value("SELECT to_regnamespace('compute_agent')")).toBeNull();
  });

  it('keeps passwords apart when a role has given itself a verifier with a space in it', async () => {
    const spaced = scramVerifier('odd').replace('$4096', '$ 4096');
    await catalog.run(`CREATE ROLE spaced PASSWORD '${spaced}'`);
    expect(await catalog.role('spaced')).toMatchObject({ rolpassword: spaced });
    const verifier = scramVerifier('after');
    await catalog.apply({ roles: [{ name: 'after_spaced', encrypted_password: verifier }] });
    expect(await catalog.role('after_spaced')).toMatchObject({ rolpassword: verifier });
  });

  it('takes the verifier of an empty password for none, as Postgres does, and says so', async () => {
    await catalog.run("CREATE ROLE had_one PASSWORD 'old'");
    const roles = [
      { name: 'blank_scram', encrypted_password: scramVerifier('') },
      { name: 'blank_md5', encrypted_password: createHash('md5').update('blank_md5').digest('hex') },
      { name: 'had_one', encrypted_password: scramVerifier('') },
    ];
    await catalog.apply({ roles });
    for (const { name } of roles) expect(await catalog.role(name)).toMatchObject({ rolpassword: null });
    expect(await catalog.apply({ roles })).toEqual(
      roles.map((_, index) => expect.stringContaining(`roles[${index}].encrypted_password: the password is empty`)),
    );

    const verifier = scramVerifier('at last');
    expect(await catalog.apply({ roles: [{ name: 'blank_scram', encrypted_password: verifier }] })).toEqual([]);
    expect(await catalog.role('blank_scram')).toMatchObject({ rolpassword: verifier });
  });

  it('gives the privileged rights to a new role that asks, and never to an existing one', async () => {
    await catalog.run('CREATE ROLE elder');
    await catalog.apply({
      roles: [
        { name: 'boss', privileged: true, options: options({ NOREPLICATION: null }) },
        { name: 'elder', privileged: true },
      ],
      databases: [{ name: 'bosses', owner: 'elder' }],
    });
    expect(await catalog.role('boss')).toMatchObject({ ...RIGHTS, rolreplication: false, rolcanlogin: true });
    expect(await catalog.role('neon_superuser')).toMatchObject({ ...RIGHTS, rolcanlogin: false });
    expect(await catalog.role('elder')).toMatchObject({ ...NO_RIGHTS, rolcanlogin: false });
    expect([await isMember('boss', 'pg_write_all_data'), await isMember('elder', 'neon_superuser')]).toEqual([
      true,
      false,
    ]);
    expect(await catalog.value("SELECT has_database_privilege('boss', 'bosses', 'CREATE')")).toBe(true);
  });

  it('repairs drift in what the spec names, and leaves the rest alone', async () => {
    const verifier = scramVerifier('secret');
    const limits = options({ CREATEDB: null, 'CONNECTION LIMIT': 7, 'VALID UNTIL': '2099-01-31T01:02:03.456+02:00' });
    const cluster = {
      roles: [
        { name: 'app', encrypted_password: verifier, options: limits, in_roles: ['readers'] },
        { name: 'readers' },
      ],
    };
    await catalog.apply(cluster);
    await catalog.run(`
      ALTER ROLE app NOCREATEDB CREATEROLE CONNECTION LIMIT 1 VALID UNTIL 'infinity' PASSWORD 'stolen';
      REVOKE readers FROM app; CREATE ROLE stranger; GRANT stranger TO app; ALTER ROLE readers PASSWORD 'own'`);

    await catalog.apply(cluster);
    expect(await catalog.role('app')).toMatchObject({
      rolpassword: verifier,
      rolcreatedb: true,
      rolconnlimit: 7,
      rolvaliduntil: new Date('2099-01-30T23:02:03.456Z'),
      rolcreaterole: true,
    });
    expect([await isMember('app', 'readers'), await isMember('app', 'stranger')]).toEqual([true, true]);
    expect((await catalog.role('readers'))?.rolpassword).toMatch(/^SCRAM/);
  });

  it('lets an existing role log in only with a new password, and clears a password given as null', async () => {
    await catalog.run('CREATE ROLE dormant');
    await catalog.apply({ roles: [{ name: 'dormant' }] });
    expect(await catalog.role('dormant')).toMatchObject({ rolcanlogin: false });
    await catalog.apply({ roles: [{ name: 'dormant', encrypted_password: scramVerifier('secret') }] });
    expect(await catalog.role('dormant')).toMatchObject({ rolcanlogin: true });
    await catalog.apply({ roles: [{ name: 'dormant', encrypted_password: null }] });
    expect(await catalog.role('dormant')).toMatchObject({ rolpassword: null });
  });

  it("makes a real member of a role's creator", async () => {
    await catalog.run('CREATE ROLE maker CREATEROLE; SET ROLE maker; CREATE ROLE made');
    await catalog.apply({ roles: [{ name: 'maker', in_roles: ['made'] }] });
    expect(await isMember('maker', 'made')).toBe(true);
  });

  it('refuses a membership that closes a circle with those that exist, under any name', async () => {
    await catalog.run('CREATE ROLE top; CREATE ROLE middle IN ROLE top; CREATE ROLE bottom IN ROLE middle');
    const circle = (name: string) => ({ roles: [{ name, in_roles: ['bottom'] }] });
    expect(await catalog.error(400, circle('top'))).toContain('role "top" cannot join "bottom"');
    const renaming = deltas('circle', ['rename_role', 'top', 'peak']);
    expect(await catalog.error(400, circle('peak'), renaming)).toContain('role "peak" cannot join "bottom"');
    // Two ways to one group are no circle.
    await catalog.apply({ roles: [{ name: 'bottom', in_roles: ['middle', 'top'] }] });
    expect(await isMember('bottom', 'top')).toBe(true);
  });

  it('refuses a circle through the membership that a new privileged role is given', async () => {
    const roles = [
      { name: 'heir', privileged: true },
      { name: 'neon_superuser', in_roles: ['heir'] },
    ];
    expect(await catalog.error(400, { roles })).toContain('role "neon_superuser" cannot join "heir"');
  });

  it('refuses to put a role in its creator only where Postgres makes the creator a member', async () => {
    await catalog.run('CREATE ROLE parent CREATEROLE; SET ROLE parent; CREATE ROLE child');
    const roles = [{ name: 'child', in_roles: ['parent'] }];
    const { status } = await catalog.agent.configure(catalog.spec({ roles }));
    expect(status).toBe((await catalog.version()) >= 16 ? 400 : 200);
  });

  it('shows the steps in a dry run, without the verifier, and changes nothing', async () => {
    const verifier = scramVerifier('secret');
    const plan = await catalog.plan({
      roles: [{ name: 'dry', encrypted_password: verifier }],
      databases: [{ name: 'dry', owner: 'dry', extensions: [{ name: 'hstore' }] }],
    });
    expect(plan.steps.map(({ description }) => description)).toEqual([
      'create role "dry"',
      'create database "dry"',
      'create extension "hstore" in database "dry"',
    ]);
    expect(plan.steps[0]?.sql).toEqual([`CREATE ROLE "dry" LOGIN PASSWORD '********'`]);
    expect([await catalog.role('dry'), await catalog.database('dry')]).toEqual([undefined, undefined]);
    expect(catalog.agent.output).not.toContain('SCRAM-SHA-256$');
  });

  it('creates thousands of roles in one transaction', async () => {
    await catalog.apply({ roles: Array.from({ length: 3000 }, (_, index) => ({ name: `many_${index}` })) });
    const query =
      "SELECT count(*)::int AS roles, count(DISTINCT xmin::text)::int AS transactions FROM pg_authid WHERE rolname ~ '^many_'";
    expect(await catalog.agent.sql(query)).toEqual([{ roles: 3000, transactions: 1 }]);
  });
});
