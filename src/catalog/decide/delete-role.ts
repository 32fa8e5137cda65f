import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { quoteName } from '../../postgres/quoting.ts';
import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import { shown } from '../../spec/problems.ts';
import { type RoleDependencies, SHARED_OBJECTS } from '../read/role-dependencies.ts';
import { clusterStep, concerning, oneByOne, stepIn, together } from '../steps.ts';
import type { Job, Stage, Step } from '../types.ts';
import { confineCodeSql } from './confine-code.ts';
import { templateOf } from './databases.ts';
import * as sql from './delete-role-sql.ts';
import type { RoleDeletion } from './deltas.ts';
import type { Draft } from './draft.ts';

/** Each takes a slot in Postgres's lock table. */
const DROPS_PER_TRANSACTION = 200;

/** Gives each role's objects to the owner of the database that they are in, takes its grants away, and drops it. */
export function planRoleDeletions(
  draft: Draft,
  deletions: RoleDeletion[],
  dependencies: RoleDependencies,
  creationOrder: DatabaseSpec[],
): Stage[] {
  if (deletions.length === 0) return [];
  const origins = databaseOrigins(draft, creationOrder);
  const shared: Step[] = [];
  const subscriptions: Step[] = [];
  const contents: Step[] = [];
  for (const deletion of deletions) {
    const { name, role } = deletion;
    const dependsIn = dependencies.get(role.oid);
    const hasShared = dependsIn?.has(SHARED_OBJECTS) === true;
    const sharedSql = hasShared ? [sql.handOverSharedSql(role.oid)] : [];
    if (hasShared && draft.admin.serverVersion >= 16) sharedSql.push(sql.keepMembershipsSql(role.oid));
    shared.push(
      clusterStep('release_role', name, [...sql.endSessionsSql(role.oid), ...sharedSql], ' from its sessions'),
    );
    if (!dependsIn) continue;

    const owned = draft.snapshot.subscriptions.filter(({ ownerOid }) => ownerOid === role.oid);
    for (const [database, origin] of origins) {
      const subscribes = draft.databases.has(database) && owned.some(({ databaseOid }) => databaseOid === origin);
      const hasObjects = dependsIn.has(origin) || (hasShared && database === MAINTENANCE_DATABASE);
      if (!(subscribes || hasObjects) || !canEnter(draft, deletion, database)) continue;
      if (subscribes) subscriptions.push(handOver(deletion, database, 'subscriptions'));
      if (hasObjects) contents.push(handOver(deletion, database, 'objects'));
      if (dependsIn.has(origin) && !role.SUPERUSER && hasSuperuserOwner(draft, database)) {
        const handover = `whatever role ${shown(name)} owns in database ${shown(database)} passes to a superuser`;
        draft.warn(deletion.path, `${handover}; its functions and views then run with the rights of whoever uses them`);
      }
    }
  }
  const isInMaintenance = ({ database }: Step): boolean => database === MAINTENANCE_DATABASE;
  const { isStarting } = draft.admin;
  const contained = (jobs: Job[]): Job[] =>
    jobs.flatMap((job) => concerning([job.steps[0].database], isStarting, [job]));
  return [
    concerning([], isStarting, oneByOne(shared)),
    contained(byDatabase(subscriptions)),
    // On its own, because the first to run also edits the shared objects.
    concerning([], isStarting, oneByOne(contents.filter(isInMaintenance))),
    contained(byDatabase(contents.filter((step) => !isInMaintenance(step)))),
    ...dropRoles(deletions).map((jobs) => concerning([], isStarting, jobs)),
  ];
}

/** For each database that there will be, the OID of the one whose contents it has: its own, or its template's. */
function databaseOrigins(draft: Draft, creationOrder: DatabaseSpec[]): Map<string, number> {
  const origins = new Map([...draft.databases].map(([name, { oid }]) => [name, oid]));
  for (const wanted of creationOrder) {
    const origin = origins.get(wanted.name) ?? origins.get(templateOf(wanted));
    if (origin !== undefined) origins.set(wanted.name, origin);
  }
  return origins;
}

function hasSuperuserOwner(draft: Draft, database: string): boolean {
  const ownerOid = draft.databases.get(database)?.ownerOid;
  const unlistedOwner = (): string | undefined => [...draft.roles].find(([, { oid }]) => oid === ownerOid)?.[0];
  // A database whose owner is deleted passes to the admin.
  const owner = draft.listedDatabases.get(database)?.owner ?? unlistedOwner() ?? draft.admin.name;
  const wanted = draft.spec.roles.find(({ name }) => name === owner)?.flags.SUPERUSER;
  return wanted ?? draft.roles.get(owner)?.SUPERUSER ?? false;
}

function canEnter(draft: Draft, { name, path }: RoleDeletion, database: string): boolean {
  const isInvalid = draft.databases.get(database)?.isInvalid === true;
  if (draft.willAllowConnections(database) && !isInvalid) return true;
  const obstacle = isInvalid ? 'is invalid; delete it' : 'does not allow connections; allow them, or delete it';
  draft.obstruct(
    `${path}.name`,
    `role ${shown(name)} has objects or grants in database ${shown(database)}, which ${obstacle}`,
  );
  return false;
}

function handOver({ name, role: { oid } }: RoleDeletion, database: string, what: 'objects' | 'subscriptions'): Step {
  const statements =
    what === 'subscriptions'
      ? [sql.handOverSubscriptionsSql(oid)]
      : [confineCodeSql(oid), sql.handOverTablesSql(oid), sql.handOverRestSql(oid), sql.revokeOthersGrantsSql(oid)];
  return stepIn(database, 'release_role', name, statements, ` from its ${what}`);
}

function byDatabase(steps: Step[]): Stage {
  const groups = new Map<string, Step[]>();
  for (const step of steps) {
    const group = groups.get(step.database) ?? [];
    groups.set(step.database, group);
    group.push(step);
  }
  return [...groups.values()].flatMap(oneByOne);
}

function dropRoles(deletions: RoleDeletion[]): Stage[] {
  const stages: Stage[] = [];
  for (let start = 0; start < deletions.length; start += DROPS_PER_TRANSACTION) {
    const steps = deletions.slice(start, start + DROPS_PER_TRANSACTION).map(({ name, finalName, markDone }) => {
      const detail = finalName === name ? '' : `, now ${quoteName(finalName)}`;
      return clusterStep('drop_role', name, [`DROP ROLE IF EXISTS ${quoteName(finalName)}`, ...markDone], detail);
    });
    stages.push(together(steps));
  }
  return stages;
}
