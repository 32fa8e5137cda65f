import { type Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { quoteName } from '../postgres/quoting.ts';
import type { Session } from '../postgres/session.ts';
import type { DatabaseSpec } from '../spec/catalog-spec.ts';
import { type Problem, refuseIfAny, shown } from '../spec/problems.ts';
import type { Spec } from '../spec/spec.ts';
import { nextTurn, withDeadline } from '../system/time.ts';
import { namingBlockers } from './blockers.ts';
import { Bookkeeping } from './bookkeeping.ts';
import { ContentsPlanner, type Reader } from './contents-planner.ts';
import { keeperPrefix } from './decide/confine-code.ts';
import { checkExtensions } from './decide/contents.ts';
import { createDatabase, inTemplateOrder, planDatabaseChanges, templateOf } from './decide/databases.ts';
import { planRoleDeletions } from './decide/delete-role.ts';
import { planDeltas, type RoleDeletion } from './decide/deltas.ts';
import { Draft } from './decide/draft.ts';
import { dropInvalidDatabases } from './decide/drop-database.ts';
import { checkNewVerifiers, noteEmptyPasswords } from './decide/empty-passwords.ts';
import { needsMaintenanceDatabase, planMaintenanceDatabase } from './decide/maintenance-database.ts';
import { withVerifiers } from './decide/plain-passwords.ts';
import { checkDeltas, checkReferences } from './decide/refusals.ts';
import { planRoles } from './decide/roles.ts';
import { planSessionDefaults, usesSessionDefaults } from './decide/session-defaults.ts';
import { planInheritedSubscriptions } from './decide/subscriptions.ts';
import { readAvailableExtensions } from './read/contents.ts';
import { readRoleDependencies } from './read/role-dependencies.ts';
import { objectionsToSettings } from './read/setting-objections.ts';
import { readSnapshot } from './read/snapshot.ts';
import { concerning, oneByOne, together } from './steps.ts';
import type { CatalogPlan, CatalogProfile, Outcome, Stage, Step } from './types.ts';

const READ_TIMEOUT_MS = 60_000;
/** At a start, a third of the connections may enter databases, up to this many. */
const MOST_CONNECTIONS_AT_START = 16;

/** The steps that take the catalog to what the spec asks for. Changes nothing, and refuses with a `SpecError`. */
export async function planCatalog(
  admin: Admin,
  spec: Spec,
  profile: CatalogProfile,
  signal: AbortSignal,
  { entersEveryDatabase = false } = {},
): Promise<CatalogPlan> {
  const includesMaintenance = needsMaintenanceDatabase(profile);
  const asksForAnything =
    spec.roles.length + spec.databases.length + spec.deltas.length > 0 || spec.dropSubscriptionsBeforeStart;
  if (!asksForAnything && !includesMaintenance) return { steps: [], stages: [], warnings: [] };

  const read: Reader = (database, work) =>
    withDeadline(`reading the catalog of ${quoteName(database)}`, READ_TIMEOUT_MS, signal, (limit) =>
      admin.use(database, limit, (session) => namingBlockers(admin, session, () => work(session))),
    );
  const { address, majorVersion: version, isStarting } = admin;
  const includesSessionDefaults = usesSessionDefaults(spec);
  const { snapshot, bookkeeping } = await read(MAINTENANCE_DATABASE, async (session) => ({
    snapshot: await readSnapshot(session, { spec, profile, version, includesMaintenance, includesSessionDefaults }),
    bookkeeping: await Bookkeeping.read(session, spec, profile),
  }));
  if (isStarting) {
    admin.concurrency = Math.max(
      admin.concurrency,
      Math.min(Math.floor(snapshot.maxConnections / 3), MOST_CONNECTIONS_AT_START),
    );
  }
  const facts = {
    name: address.user,
    usesPassword: address.password !== undefined,
    serverVersion: version,
    isStarting,
  };
  // Reading many roles and planning for them each take a while; a request may be waiting.
  await nextTurn();

  const draft = new Draft(await withVerifiers(spec, snapshot.roles), profile, facts, snapshot);
  checkDeltas(draft);
  refuseIfAny(draft.problems);
  const invalidDatabases = dropInvalidDatabases(draft);
  const deltas = planDeltas(draft, bookkeeping);
  checkReferences(draft);
  const rounds = inTemplateOrder(draft);
  refuseIfAny(draft.problems);

  await noteEmptyPasswords(draft, signal);
  await checkNewVerifiers(draft, signal);
  const contents = new ContentsPlanner(admin, draft, read);
  await contents.read(entersEveryDatabase);
  const deletedRoles = deltas.roleDeletions.map(({ role }) => role.oid);
  const dependencies =
    deletedRoles.length > 0
      ? await read(MAINTENANCE_DATABASE, (session) => readRoleDependencies(session, deletedRoles))
      : new Map();
  const [roleSettings, databaseSettings] = [planSessionDefaults(draft, 'role'), planSessionDefaults(draft, 'database')];

  const stages: Stage[] = [
    together([...bookkeeping.setUp(), ...deltas.records]),
    together([...deltas.roleSteps, ...planRoles(draft), ...roleSettings.steps]),
    ...invalidDatabases,
    ...deltas.databaseStages,
    aboutDatabases(draft, planDatabaseChanges(draft)),
    ...planInheritedSubscriptions(draft, bookkeeping),
    ...rounds.flatMap((round) => [planCreations(draft, round), ...contents.plan(round)]),
    aboutDatabases(draft, databaseSettings.steps),
    concerning([], isStarting && profile.flavour === 'stock', together(planMaintenanceDatabase(draft))),
    ...planRoleDeletions(draft, deltas.roleDeletions, dependencies, rounds.flat()),
  ].filter((stage) => stage.length > 0);
  const steps = stages.flat().flatMap((job): Step[] => job.steps);

  const installs = steps.filter(({ action }) => action.endsWith('_extension'));
  if (installs.length > 0 && spec.databases.some(({ extensions }) => extensions.length > 0)) {
    checkExtensions(draft, installs, await read(MAINTENANCE_DATABASE, readAvailableExtensions));
  }
  const toCheck = [...roleSettings.toCheck, ...databaseSettings.toCheck];
  if (toCheck.length > 0)
    draft.problems.push(...(await read(MAINTENANCE_DATABASE, (session) => objectionsToSettings(session, toCheck))));
  refuseIfAny(draft.problems);

  const finish = async ({ troubled }: Outcome): Promise<Problem[]> => {
    await contents.noteApplied(troubled, steps.length > 0);
    return deletedRoles.length > 0
      ? read(MAINTENANCE_DATABASE, (session) => describeKeepers(session, deltas.roleDeletions))
      : [];
  };
  return { steps, stages, warnings: draft.warnings, finish };
}

/** One transaction for all, but at a start one for each database, whose owner may be holding it locked. */
function aboutDatabases({ admin, databases }: Draft, steps: Step[]): Stage {
  if (!admin.isStarting) return together(steps);
  return steps.flatMap((step) => concerning([step.target], databases.has(step.target), together([step])));
}

function planCreations(draft: Draft, round: DatabaseSpec[]): Stage {
  const missing = round.filter(({ name }) => !draft.databases.has(name));
  return missing.flatMap((wanted) =>
    concerning([wanted.name, templateOf(wanted)], false, oneByOne([createDatabase(draft, wanted)])),
  );
}

/** Only the database can tell whether a deleted role left code behind, so this is known only afterwards. */
async function describeKeepers(session: Session, deletions: RoleDeletion[]): Promise<Problem[]> {
  const keepers = await session.query<{ prefix: string; keeper: string; database: string }>(
    `SELECT prefix, rolname AS keeper, datname AS database
     FROM unnest($1::text[]) prefix, pg_database, pg_authid WHERE rolname::text = prefix || pg_database.oid`,
    [deletions.map(({ role }) => keeperPrefix(role.oid))],
  );
  return deletions.flatMap(({ role, name, path }) =>
    keepers
      .filter(({ prefix }) => prefix === keeperPrefix(role.oid))
      .map(({ keeper, database }) => ({
        path,
        message:
          `what role ${shown(name)} wrote in database ${shown(database)} that runs with its owner's rights now belongs to ` +
          `${keeper}, which has no others; once you trust it, use REASSIGN OWNED and drop that role`,
      })),
  );
}
