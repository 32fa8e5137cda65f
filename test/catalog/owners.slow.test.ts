import { describe, expect, it, onTestFinished } from 'vitest';
import { parseConnstring } from '../../src/spec/connstring.ts';
import { Source } from '../../src/storage/replication/source.ts';
import { valueOf } from '../replication/source.ts';
import { startAgent } from '../support/agent.ts';
import { APP_LOGIN, localSpec, scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { deltas, options, sharedCatalog } from './catalog.ts';

const OWNER = { name: 'app', encrypted_password: scramVerifier('app-password'), options: options({ CREATEDB: null }) };
const specWith = (databases: object[], rest = {}) =>
  localSpec({ roles: [OWNER], databases, settings: { fsync: 'off', max_prepared_transactions: 2 } }, rest);

describe("what a database's owner does", () => {
  it('stays in that database, at a start and in a /configure that asks nothing new of it', async () => {
    const broken = { name: 'app', owner: 'app', extensions: [{ name: 'citext' }] };
    const agent = await startAgent({ spec: specWith([broken]) });
    await (
      await agent.connect(APP_LOGIN)
    )
      .query('DROP SCHEMA public CASCADE')
      .catch(() => agent.sql('DROP SCHEMA public CASCADE', { database: 'app' }));
    await agent.restart({ spec: specWith([broken, { ...broken, name: 'second' }]) });
    const trouble = [expect.stringContaining('create extension "citext" in database "app" failed')];
    expect((await agent.status()).warnings).toEqual(trouble);
    expect(await agent.sql("SELECT 'A'::citext = 'a' AS same", { database: 'second' })).toEqual([{ same: true }]);
    expect((await agent.configure(specWith([broken]))).body.warnings).toEqual(trouble);
    expect((await agent.configure(specWith([{ ...broken, extensions: [{ name: 'hstore' }] }]))).status).toBe(500);
  });

  it('cannot keep a compute down with a prepared transaction or a closed database', async () => {
    const agent = await startAgent({
      spec: specWith([
        { name: 'app', owner: 'app' },
        { name: 'closed', owner: 'app' },
        { name: 'postgres', owner: 'app' },
      ]),
    });
    await agent.sql('CREATE ROLE leaver; CREATE TABLE kept (); ALTER TABLE kept OWNER TO leaver', {
      database: 'closed',
    });
    const owner = await agent.connect(APP_LOGIN);
    await owner.query('ALTER DATABASE closed ALLOW_CONNECTIONS false; ALTER DATABASE postgres ALLOW_CONNECTIONS false');
    await owner.query("BEGIN; CREATE TABLE mine (); PREPARE TRANSACTION 'for ever'");
    await agent.restart({
      spec: specWith(
        [{ name: 'new', owner: 'app' }],
        deltas('1', ['rename_db', 'app', 'new'], ['delete_role', 'leaver']),
      ),
    });
    expect((await agent.status()).warnings.join('\n')).toMatch(
      /"closed", which does not allow connections[^]*rename database "app" to "new" failed[^]*drop role "leaver" failed/,
    );
    expect(
      await valueOf(agent, "ARRAY(SELECT datname::text FROM pg_database WHERE datname IN ('app', 'new'))"),
    ).toEqual(['app']);
  });
});

describe('a deleted role', () => {
  const catalog = sharedCatalog();
  const AUTHORS_CODE = `
    SET ROLE author; CREATE SCHEMA own; GRANT USAGE ON SCHEMA own TO PUBLIC; SET search_path = own;
    CREATE TABLE plain (id int PRIMARY KEY); INSERT INTO plain VALUES (1); CREATE VIEW harmless AS TABLE plain;
    CREATE FUNCTION count_plain() RETURNS bigint SECURITY DEFINER RETURN (SELECT count(*) FROM own.plain);
    CREATE FUNCTION try() RETURNS int LANGUAGE plpgsql AS $$
      BEGIN INSERT INTO public.private VALUES (1); RETURN 1; EXCEPTION WHEN insufficient_privilege THEN RETURN 1; END $$;
    CREATE FUNCTION pure(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN own.try(); END';
    CREATE FUNCTION definer() RETURNS int SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN RETURN own.try(); END';
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM own.try(); RETURN OLD; END';
    CREATE TABLE ruled (id int); CREATE RULE r AS ON INSERT TO ruled DO ALSO INSERT INTO public.private VALUES (1);
    CREATE VIEW peephole AS TABLE public.private; CREATE MATERIALIZED VIEW saved AS SELECT try();
    CREATE TABLE indexed AS SELECT 1 AS id; CREATE INDEX ON indexed (pure(id));
    CREATE TABLE child (id int REFERENCES plain ON DELETE CASCADE); INSERT INTO child VALUES (1);
    CREATE TRIGGER t BEFORE DELETE ON child FOR EACH ROW EXECUTE FUNCTION fire();
    GRANT ALL ON ALL TABLES IN SCHEMA own TO PUBLIC`;

  it.each(['heir', 'cloud_admin'])('leaves nothing that runs with the rights of %s', async (owner) => {
    const database = `of_${owner}`;
    await catalog.apply({
      roles: [{ name: 'author' }, { name: 'heir' }, { name: 'visitor' }],
      databases: [{ name: database, owner }],
    });
    await catalog.run(
      `CREATE TABLE private (id int); ALTER TABLE private OWNER TO ${owner}; GRANT CREATE ON DATABASE ${database} TO author; ${AUTHORS_CODE}`,
      database,
    );
    const warnings = await catalog.apply({}, deltas(null, ['delete_role', 'author']));
    expect(await catalog.role('author')).toBeUndefined();
    expect(warnings.at(-1)).toMatch(/now belongs to deleted_role_\d+_in_\d+/);

    expect(await catalog.value('SET ROLE visitor; SELECT own.count_plain()::int', database, null)).toBe(1);
    await catalog.run(
      'ANALYZE own.indexed; REFRESH MATERIALIZED VIEW own.saved; SET ROLE visitor; SELECT own.definer(); DELETE FROM own.plain',
      database,
    );
    for (const statement of ['INSERT INTO own.ruled VALUES (1)', 'INSERT INTO own.peephole VALUES (1)']) {
      await expect(catalog.run(`SET ROLE visitor; ${statement}`, database)).rejects.toThrow(
        'permission denied for table private',
      );
    }
    expect(await catalog.column('TABLE private', database)).toEqual([]);
    expect(await catalog.value("SELECT viewowner FROM pg_views WHERE viewname = 'harmless'", database)).toBe(owner);
  });

  it('loses its replication connections', async () => {
    await catalog.apply({
      roles: [{ name: 'streamer', encrypted_password: scramVerifier('pw'), options: options({ REPLICATION: null }) }],
    });
    const source = await Source.connect(
      parseConnstring(`host=127.0.0.1 port=${catalog.agent.pgPort} user=streamer password=pw`),
      60_000,
      new AbortController().signal,
    );
    onTestFinished(() => source.close());
    const senders = () => catalog.column('SELECT pid FROM pg_stat_replication');
    expect(await senders()).toHaveLength(1);
    await catalog.apply({}, deltas(null, ['delete_role', 'streamer']));
    expect(await senders()).toEqual([]);
  });

  it("outwaits a user's lock", async () => {
    await catalog.apply({ roles: [{ name: 'slow' }, OWNER] });
    await catalog.run('CREATE TABLE locked (); ALTER TABLE locked OWNER TO slow; GRANT SELECT ON locked TO app');
    const holder = await catalog.agent.connect({ ...APP_LOGIN, database: 'postgres' });
    await holder.query('BEGIN; TABLE locked');
    const deleted = catalog.apply({}, deltas(null, ['delete_role', 'slow']));
    await waitUntil('a lock timeout has passed', () => catalog.agent.output.includes('trying again: release role'));
    await holder.query('COMMIT');
    await deleted;
    expect(await catalog.role('slow')).toBeUndefined();
  });
});
