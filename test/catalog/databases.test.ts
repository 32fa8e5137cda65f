import { describe, expect, it } from 'vitest';
import { options, sharedCatalog } from './catalog.ts';

const catalog = sharedCatalog({ log_connections: 'on' });
const roles = [{ name: 'app' }];
const extensionsOf = (database: string) =>
  catalog.column(
    "SELECT concat_ws(' ', extname, extversion, extnamespace::regnamespace) FROM pg_extension WHERE extname <> 'plpgsql' ORDER BY 1",
    database,
  );

describe('databases', () => {
  it('creates a database with its options, repairs those that can change and warns of the others', async () => {
    const fixed = { TEMPLATE: 'template0', ENCODING: 'iso-8859-1', LOCALE: 'C' };
    const shop = (values: typeof fixed) => ({
      roles,
      databases: [{ name: 'shop', owner: 'app', options: options({ ...values, 'CONNECTION LIMIT': 5 }) }],
    });
    expect(await catalog.apply(shop(fixed))).toEqual([]);
    await catalog.run(
      'ALTER DATABASE shop OWNER TO cloud_admin; ALTER DATABASE shop CONNECTION LIMIT 9 IS_TEMPLATE true',
    );
    expect(await catalog.apply(shop(fixed))).toEqual([]);
    expect(await catalog.database('shop')).toMatchObject({ owner: 'app', datconnlimit: 5, datistemplate: true });

    expect(await catalog.apply(shop({ ...fixed, ENCODING: 'UTF8' }))).toEqual([
      expect.stringMatching(/^cluster.databases\[0\].options: database "shop" has ENCODING "LATIN1", not "UTF8"/),
    ]);
  });

  it('installs, updates and moves extensions, with those that they require', async () => {
    const geo = (...extensions: object[]) => ({ roles, databases: [{ name: 'geo', owner: 'app', extensions }] });
    await catalog.apply(geo({ name: 'hstore', version: '1.7' }, { name: 'earthdistance' }, { name: 'plpgsql' }));
    expect(await extensionsOf('geo')).toEqual([
      expect.stringMatching(/^cube .* public$/),
      expect.stringMatching(/^earthdistance .* public$/),
      'hstore 1.7 public',
    ]);
    await catalog.run('DROP EXTENSION earthdistance', 'geo');
    await catalog.apply(geo({ name: 'hstore', version: '1.8', schema: 'add ons' }));
    expect(await extensionsOf('geo')).toEqual([expect.stringMatching(/^cube /), 'hstore 1.8 "add ons"']);
    expect(await catalog.value("SELECT has_schema_privilege('app', 'add ons', 'USAGE')", 'geo')).toBe(true);
  });

  it('finishes a template before it copies it, in whatever order they are listed', async () => {
    const databases = [
      { name: 'copy', owner: 'app', options: options({ TEMPLATE: 'Base one' }) },
      { name: 'Base one', owner: 'app', options: options({ IS_TEMPLATE: true }), extensions: [{ name: 'citext' }] },
    ];
    await catalog.apply({ roles, databases }, { reconfigure_concurrency: 4 });
    expect(await extensionsOf('copy')).toEqual([expect.stringMatching(/^citext /)]);
  });

  it('enters no database that has no work, and none that does not allow connections', async () => {
    const databases = [
      { name: 'untouched', owner: 'app' },
      {
        name: 'closed',
        owner: 'app',
        options: options({ ALLOW_CONNECTIONS: false }),
        extensions: [{ name: 'citext' }],
      },
      { name: 'entered', owner: 'app', extensions: [{ name: 'citext' }] },
    ];
    expect(await catalog.apply({ roles, databases })).toEqual([
      expect.stringContaining('"closed" does not allow connections'),
    ]);
    await expect.poll(() => catalog.agent.output).toContain('database=entered');
    expect(catalog.agent.output).not.toMatch(/database=(untouched|closed)/);

    await catalog.apply({ databases: [{ ...databases[1], options: options({ ALLOW_CONNECTIONS: true }) }] });
    expect(await extensionsOf('closed')).toEqual([expect.stringMatching(/^citext /)]);
  });

  it('makes anew a listed database that an interrupted drop left invalid, and leaves an unlisted one', async () => {
    await catalog.apply({ roles, databases: ['half', 'other half'].map((name) => ({ name, owner: 'app' })) });
    await catalog.run("UPDATE pg_database SET datconnlimit = -2 WHERE datname LIKE '%half'");
    const before = await catalog.database('half');
    await catalog.apply({ databases: [{ name: 'half', owner: 'app' }] });
    expect(await catalog.database('half')).toMatchObject({
      datconnlimit: -1,
      oid: expect.toSatisfy((oid) => oid !== before?.oid),
    });
    expect(await catalog.database('other half')).toMatchObject({ datconnlimit: -2 });
  });

  it('does nothing with skip_pg_catalog_updates', async () => {
    await catalog.apply({ roles: [{ name: 'skipped' }] }, { skip_pg_catalog_updates: true });
    expect(await catalog.role('skipped')).toBeUndefined();
  });
});
