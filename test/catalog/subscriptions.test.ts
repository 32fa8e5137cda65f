import { beforeAll, describe, expect, it } from 'vitest';
import { startAgent } from '../support/agent.ts';
import { scramVerifier } from '../support/specs.ts';
import { waitUntil } from '../support/wait.ts';
import { Catalog, deltas, localSpecWith, options, sharedCatalog } from './catalog.ts';

const publisher = sharedCatalog({ wal_level: 'logical' });
const subscriber = sharedCatalog({ wal_retrieve_retry_interval: '50ms' });
const slots = () => publisher.column('SELECT slot_name FROM pg_replication_slots');
const subscriptions = (where: Catalog) => where.column('SELECT subname FROM pg_subscription');

async function publish(database: string): Promise<void> {
  const feeder = { name: 'feeder', encrypted_password: scramVerifier('secret'), options: options({ SUPERUSER: null }) };
  await publisher.apply({ roles: [feeder], databases: [{ name: database, owner: 'feeder' }] });
  await publisher.run(
    'CREATE TABLE news (id int); INSERT INTO news VALUES (0); CREATE PUBLICATION news FOR TABLE news',
    database,
  );
}

async function subscribe(where: Catalog, name: string, source = 'source'): Promise<void> {
  await where.run(`CREATE DATABASE ${name}`);
  await where.run('CREATE TABLE news (id int)', name);
  const connection = `host=127.0.0.1 port=${publisher.agent.pgPort} user=feeder password=secret dbname=${source}`;
  await where.run(
    `CREATE SUBSCRIPTION ${name} CONNECTION '${connection}' PUBLICATION news WITH (copy_data = false)`,
    name,
  );
  await publisher.run('INSERT INTO news VALUES (1)', source);
  await waitUntil('a row has arrived', async () => (await where.column('TABLE news', name)).length > 0);
}

beforeAll(() => publish('source'));

describe('logical replication', () => {
  it("deletes a database with a live subscription, and leaves the publisher's slot", async () => {
    await subscribe(subscriber, 'doomed');
    await subscriber.apply({}, deltas(null, ['delete_db', 'doomed']));
    expect(await subscriber.database('doomed')).toBeUndefined();
    expect(await slots()).toContain('doomed');
  });

  it('deletes a database that a subscriber is reading', async () => {
    await publish('read');
    await subscribe(subscriber, 'reader', 'read');
    await publisher.apply({}, deltas(null, ['delete_db', 'read']));
    expect(await publisher.database('read')).toBeUndefined();

    await subscriber.run('ALTER DATABASE reader ALLOW_CONNECTIONS false');
    expect(await subscriber.error(400, {}, deltas(null, ['delete_db', 'reader']))).toContain(
      'has subscriptions and does not allow connections',
    );
  });

  it('drops inherited subscriptions before they can run, and only once', async () => {
    const makeSpec = localSpecWith({ wal_retrieve_retry_interval: '50ms' });
    const branch = new Catalog(makeSpec, await startAgent({ spec: makeSpec() }));
    await subscribe(branch, 'inherited');
    await branch.agent.stop();
    await publisher.run('INSERT INTO news VALUES (2)', 'source');

    const spec = makeSpec({}, { drop_subscriptions_before_start: true });
    await branch.agent.restart({ spec });
    expect(await subscriptions(branch)).toEqual([]);
    expect(await branch.column('TABLE news', 'inherited')).toEqual([1]);
    expect(await slots()).toContain('inherited');

    await subscribe(branch, 'own');
    await branch.agent.restart({ spec });
    expect(await subscriptions(branch)).toEqual(['own']);
    await publisher.run('INSERT INTO news VALUES (3)', 'source');
    await waitUntil('it runs again', async () => (await branch.column('TABLE news', 'own')).includes(3));
  });
});
