import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteName } from '../postgres/quoting.ts';
import { describeSqlError, type Session } from '../postgres/session.ts';
import { refuseIfAny } from '../spec/problems.ts';
import type { Spec } from '../spec/spec.ts';
import { nextTurn, withDeadline } from '../system/time.ts';
import { namingBlockers } from './blockers.ts';
import { Bookkeeping } from './bookkeeping.ts';
import { checkExtensions, databasesToEnter, planContents, type ContentsByDatabase } from './decide/contents.ts';
import { createDatabase, inTemplateOrder, planDatabaseChanges } from './decide/databases.ts';
import { planRoleDeletions } from './decide/delete-role.ts';
import { planDeltas } from './decide/deltas.ts';
import { Draft } from './decide/draft.ts';
import { dropInvalidDatabases } from './decide/drop-database.ts';
import { noteEmptyPasswords } from './decide/empty-passwords.ts';
import { needsMaintenanceDatabase, planMaintenanceDatabase } from './decide/maintenance-database.ts';
import { checkDeltas, checkReferences } from './decide/refusals.ts';
import { planRoles } from './decide/roles.ts';
import { planInheritedSubscriptions } from './decide/subscriptions.ts';
import { inParallel } from './in-parallel.ts';
import { type Contents, readAvailableExtensions, readContents } from './read/contents.ts';
import { readRoleDependencies } from './read/role-dependencies.ts';
import { readSnapshot } from './read/snapshot.ts';
import { oneByOne, together } from './steps.ts';
import type { CatalogPlan, CatalogProfile, Stage, Step } from './types.ts';

const READ_TIMEOUT_MS = 60_000;

type Reader = <T>(database: string, work: (session: Session) => Promise<T>) => Promise<T>;

/** The steps that take the catalog to what the spec asks for. Changes nothing, and refuses with a `SpecError`. */
export async function planCatalog(
  admin: Admin,
  spec: Spec,
  profile: CatalogProfile,
  signal: AbortSignal,
): Promise<CatalogPlan> {
  const includesMaintenance = needsMaintenanceDatabase(profile);
  const asksForAnything =
    spec.roles.length + spec.databases.length + spec.deltas.length > 0 || spec.dropSubscriptionsBeforeStart;
  if (!asksForAnything && !includesMaintenance) return { steps: [], stages: [], warnings: [] };

  const read: Reader = (database, work) =>
    withDeadline(`reading the catalog of ${quoteName(database)}`, READ_TIMEOUT_MS, signal, (limit) =>
      admin.use(database, limit, (session) => namingBlockers(admin, session, () => work(session))),
    );
  const { address, majorVersion: version } = admin;
  const { snapshot, bookkeeping } = await read(MAINTENANCE_DATABASE, async (session) => ({
    snapshot: await readSnapshot(session, { spec, profile, version, includesMaintenance }),
    bookkeeping: await Bookkeeping.read(session, spec, profile),
  }));
  const facts = { name: address.user, usesPassword: address.password !== undefined, serverVersion: version };
  // Reading many roles and planning for them each take a while; a request may be waiting.
  await nextTurn();
  const draft = new Draft(spec, profile, facts, snapshot);

  checkDeltas(draft);
  refuseIfAny(draft.problems);
  const invalidDatabases = dropInvalidDatabases(draft);
  const deltas = planDeltas(draft, bookkeeping);
  checkReferences(draft);
  const rounds = inTemplateOrder(draft);
  refuseIfAny(draft.problems);

  await noteEmptyPasswords(draft, signal);
  const contentsByDatabase = await readDatabases(draft, admin.concurrency, read);
  const deletedRoles = deltas.roleDeletions.map(({ role }) => role.oid);
  const dependencies =
    deletedRoles.length > 0
      ? await read(MAINTENANCE_DATABASE, (session) => readRoleDependencies(session, deletedRoles))
      : new Map();

  const stages: Stage[] = [
    together([...bookkeeping.setUp(), ...deltas.records]),
    together([...deltas.roleSteps, ...planRoles(draft)]),
    ...invalidDatabases,
    ...deltas.databaseStages,
    together(planDatabaseChanges(draft)),
    ...planInheritedSubscriptions(draft, bookkeeping),
    ...rounds.flatMap((round) => [
      round.flatMap((wanted) => (draft.databases.has(wanted.name) ? [] : oneByOne([createDatabase(draft, wanted)]))),
      round.flatMap((wanted) => together(planContents(draft, wanted, contentsByDatabase))),
    ]),
    together(planMaintenanceDatabase(draft)),
    ...planRoleDeletions(draft, deltas.roleDeletions, dependencies, rounds.flat()),
  ].filter((stage) => stage.length > 0);
  const steps = stages.flat().flatMap((job): Step[] => job.steps);

  const installs = steps.filter(({ action }) => action.endsWith('_extension'));
  if (installs.length > 0 && spec.databases.some(({ extensions }) => extensions.length > 0)) {
    checkExtensions(draft, installs, await read(MAINTENANCE_DATABASE, readAvailableExtensions));
  }
  refuseIfAny(draft.problems);
  return { steps, stages, warnings: draft.warnings };
}

async function readDatabases(draft: Draft, concurrency: number, read: Reader): Promise<ContentsByDatabase> {
  const contentsByDatabase = new Map<number, Contents>();
  await inParallel(databasesToEnter(draft), concurrency, async ({ oid, name }) => {
    try {
      contentsByDatabase.set(oid, await read(name, (session) => readContents(session, draft.profile.privilegedRole)));
    } catch (error) {
      throw new Error(`cannot look into database ${quoteName(name)}: ${describeSqlError(error)}`, { cause: error });
    }
  });
  return contentsByDatabase;
}
