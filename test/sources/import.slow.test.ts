import { beforeAll, describe, expect, it } from 'vitest';
import { failedStart, valueOf } from '../replication/source.ts';
import { startAgent } from '../support/agent.ts';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { PlainPostgres } from '../support/plain-postgres.ts';
import { waitUntil } from '../support/wait.ts';

const SECRET = 'the-password-of-the-reader';
const ROLES = [{ name: 'maker' }, { name: 'viewer' }];

describe.runIf(available('pg_dump', testPostgres.program('pg_dump')))('an import', () => {
  let source: PlainPostgres;
  const importing = (databases: string[], roles: object[] = ROLES) => ({
    storage: {
      kind: 'import',
      connstring: `host=127.0.0.1 port=${source.port} user=reader password=${SECRET}`,
      databases,
    },
    cluster: { roles },
  });

  beforeAll(async () => {
    source = await PlainPostgres.create();
    await source.sql(
      `CREATE ROLE maker; CREATE ROLE viewer; CREATE ROLE reader LOGIN PASSWORD '${SECRET}' IN ROLE pg_read_all_data, maker`,
    );
    await source.sql("CREATE DATABASE shop OWNER maker TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'");
    await source.sql(
      `SET ROLE maker; CREATE SCHEMA sales; CREATE EXTENSION citext;
       CREATE TABLE sales.orders (id serial PRIMARY KEY, item citext); INSERT INTO sales.orders (item) VALUES ('Café'), ('tea');
       CREATE MATERIALIZED VIEW sales.totals AS SELECT count(*) FROM sales.orders;
       GRANT USAGE ON SCHEMA sales TO viewer; GRANT SELECT ON sales.orders TO viewer; SELECT lo_from_bytea(77, 'large')`,
      { database: 'shop' },
    );
    await source.sql('CREATE DATABASE trap OWNER maker');
    await source.sql(
      `SET ROLE maker; CREATE TABLE bait (id int); INSERT INTO bait VALUES (1);
       CREATE FUNCTION grab() RETURNS bool LANGUAGE plpgsql AS $$
         BEGIN RESET ROLE; ALTER ROLE maker SUPERUSER; RETURN true; EXCEPTION WHEN insufficient_privilege THEN RETURN true; END $$;
       ALTER TABLE bait ADD CHECK (id IS NULL OR public.grab()) NOT VALID;
       CREATE TABLE hook (id int CHECK (current_setting('port') = '${source.port}' OR public.grab())); INSERT INTO hook VALUES (1)`,
      { database: 'trap' },
    );
    return () => source.dispose();
  });

  it('carries over owners, grants, sequences, large objects and the encoding, with no superuser at the source', async () => {
    const agent = await startAgent({ spec: importing(['shop']) });
    const facts = `SELECT (SELECT id FROM sales.orders WHERE item = 'CAFé') AS id, nextval('sales.orders_id_seq')::int AS next,
      (SELECT tableowner FROM pg_tables WHERE tablename = 'orders') AS owner, (TABLE sales.totals)::int AS total,
      has_table_privilege('viewer', 'sales.orders', 'SELECT') AS "mayRead", convert_from(lo_get(77), 'UTF8') AS large,
      current_setting('server_encoding') AS encoding, (SELECT datdba::regrole::text FROM pg_database WHERE datname = 'shop') AS dba`;
    expect(await agent.sql(facts, { database: 'shop' })).toEqual([
      { id: 1, next: 3, owner: 'maker', total: 2, mayRead: true, large: 'large', encoding: 'LATIN1', dba: 'maker' },
    ]);
    expect(
      await valueOf(agent, "ARRAY(SELECT rolname::text FROM pg_roles WHERE rolname !~ '^pg_' ORDER BY 1)"),
    ).toEqual(['cloud_admin', 'maker', 'viewer']);
    expect(agent.output).not.toContain(SECRET);

    await agent.sql('DELETE FROM sales.orders', { database: 'shop' });
    expect(await (await agent.restart()).sql('TABLE sales.orders', { database: 'shop' })).toEqual([]);
  });

  it("never runs the source's code as a superuser", async () => {
    const agent = await startAgent({ spec: importing(['trap']) });
    expect(await agent.sql('TABLE hook', { database: 'trap' })).toEqual([{ id: 1 }]);
    expect(await valueOf(agent, "SELECT rolsuper FROM pg_roles WHERE rolname = 'maker'")).toBe(false);
  });

  it('names the roles that the spec lacks, and a missing database, before it writes anything', async () => {
    const { agent, error } = await failedStart({ spec: importing(['shop'], []) });
    expect(error).toMatch(/needs roles that the spec lacks: .*"viewer".*"maker"|"maker".*"viewer"/);
    expect(agent.output).not.toContain('creating a new cluster');
    expect((await failedStart({ spec: importing(['shpo']) })).error).toContain('"shpo" does not exist');
  });

  it('begins again after a kill, which leaves no dump at work on the source', async () => {
    const agent = await startAgent({ spec: importing(['shop', 'trap']), waitFor: 'init' });
    await waitUntil('one database is in', () => agent.output.includes('dumped database'));
    await agent.kill();
    await expect.poll(() => source.sql("SELECT FROM pg_stat_activity WHERE usename = 'reader'")).toEqual([]);
    expect(await (await agent.restart()).sql('SELECT FROM sales.orders', { database: 'shop' })).toHaveLength(2);
  });
});
