import { quoteName } from '../../postgres/quoting.ts';
import { shown } from '../../spec/problems.ts';
import type { Database } from '../read/snapshot.ts';
import { clusterStep, concerning, oneByOne, together } from '../steps.ts';
import type { Stage } from '../types.ts';
import type { Draft } from './draft.ts';
import { dropSubscriptionsIn } from './subscriptions.ts';

/** Clears away everything that would make Postgres refuse, then drops the database. */
export function dropDatabase(draft: Draft, name: string, database: Database, path: string, after: string[]): Stage[] {
  const { subscriptions, databasesWithSlots } = draft.snapshot;
  const hasSubscriptions = subscriptions.some(({ databaseOid }) => databaseOid === database.oid);
  if (hasSubscriptions && !database.allowConnections) {
    const remedy = 'allow connections to it first, so that they can be dropped';
    draft.obstruct(
      `${path}.name`,
      `database ${shown(name)} has subscriptions and does not allow connections; ${remedy}`,
    );
  }
  const quoted = quoteName(name);
  const sql = database.isTemplate ? [`ALTER DATABASE ${quoted} IS_TEMPLATE false`] : [];
  if (databasesWithSlots.includes(database.oid) && !database.isInvalid) {
    // FORCE does not reach a replication slot's reader, and one that is cut off comes straight back.
    sql.push(
      `ALTER DATABASE ${quoted} ALLOW_CONNECTIONS false`,
      `SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots WHERE datoid = ${database.oid}`,
    );
  }
  sql.push(`DROP DATABASE IF EXISTS ${quoted} WITH (FORCE)`, ...after);
  return [
    together(hasSubscriptions ? [dropSubscriptionsIn(name)] : []),
    oneByOne([clusterStep('drop_database', name, sql, database.isInvalid ? ', which is invalid' : '')]),
  ].map((jobs) => concerning([name], draft.admin.isStarting, jobs));
}

/** An interrupted DROP DATABASE can only be finished. Off Neon storage, that waits until the spec names the database. */
export function dropInvalidDatabases(draft: Draft): Stage[] {
  const invalid = draft.snapshot.databases.filter(({ isInvalid }) => isInvalid);
  return invalid.flatMap((database) => {
    const { name } = database;
    const isNamed =
      draft.listedDatabases.has(name) ||
      draft.spec.deltas.some((delta) => delta.action === 'rename_db' && [delta.name, delta.newName].includes(name));
    if (draft.profile.flavour !== 'neon' && !isNamed) return [];
    draft.databases.delete(name);
    return dropDatabase(draft, name, database, 'cluster.databases', []);
  });
}
