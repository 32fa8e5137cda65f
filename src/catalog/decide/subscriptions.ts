import { quoteName } from '../../postgres/quoting.ts';
import { shown } from '../../spec/problems.ts';
import type { Bookkeeping } from '../bookkeeping.ts';
import { block, clusterStep, concerning, stepIn, together } from '../steps.ts';
import type { Stage, Step } from '../types.ts';
import type { Draft } from './draft.ts';

/** The slot is let go of first: it lives on the publisher, where the cluster that this one was copied from may use it. */
const DROP_SUBSCRIPTIONS = block(`
DECLARE
  subscription name;
BEGIN
  FOR subscription IN
    SELECT subname FROM pg_subscription JOIN pg_database database ON database.oid = subdbid
    WHERE datname = current_database()
  LOOP
    EXECUTE format(
      'ALTER SUBSCRIPTION %1$I DISABLE; ALTER SUBSCRIPTION %1$I SET (slot_name = NONE); DROP SUBSCRIPTION %1$I',
      subscription);
  END LOOP;
END`);

export function dropSubscriptionsIn(database: string): Step {
  const step = stepIn(database, 'drop_subscriptions', database, [DROP_SUBSCRIPTIONS]);
  return { ...step, description: `drop the subscriptions in database ${quoteName(database)}` };
}

/** `drop_subscriptions_before_start`: in every database, listed or not, once for each timeline. */
export function planInheritedSubscriptions(draft: Draft, bookkeeping: Bookkeeping): Stage[] {
  if (!bookkeeping.subscriptionsAwaitDrop) return [];
  const subscribed = new Set(draft.snapshot.subscriptions.map(({ databaseOid }) => databaseOid));
  const drops = [...draft.databases].flatMap(([name, { oid }]) => {
    if (!subscribed.has(oid)) return [];
    if (draft.willAllowConnections(name))
      return concerning([name], draft.admin.isStarting, together([dropSubscriptionsIn(name)]));
    const message = `database ${shown(name)} does not allow connections, so it keeps its subscriptions`;
    draft.warn('drop_subscriptions_before_start', message);
    return [];
  });
  const record = clusterStep('record_timeline', draft.profile.timeline, [bookkeeping.markSubscriptionsDropped()]);
  const databases = drops.flatMap((job) => job.databases ?? []);
  return [
    drops,
    concerning(databases, false, together([{ ...record, description: 'record that the subscriptions were dropped' }])),
  ];
}
