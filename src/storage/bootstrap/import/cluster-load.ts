import { rmSync } from 'node:fs';
import { executePlan } from '../../../catalog/execute.ts';
import { planCatalog } from '../../../catalog/plan.ts';
import type { CatalogProfile } from '../../../catalog/types.ts';
import { type Admin, MAINTENANCE_DATABASE } from '../../../postgres/admin.ts';
import { DataDir } from '../../../postgres/data-dir.ts';
import { quoteName } from '../../../postgres/quoting.ts';
import type { Session } from '../../../postgres/session.ts';
import { shown } from '../../../spec/problems.ts';
import type { Spec } from '../../../spec/spec.ts';
import { explain } from '../../../system/errors.ts';
import { TEMPORARY_SUFFIX } from '../../../system/files.ts';
import type { StorageContext } from '../../context.ts';
import { type ClientProgramPaths, ClientPrograms } from './client-programs.ts';
import { Confinement } from './confinement.ts';
import { copyDatabase } from './copy-database.ts';
import { applyProperties, type ClusterFacts } from './database-properties.ts';
import { Dump } from './dump.ts';
import type { DatabasePlan } from './plan.ts';
import { PrivateServer } from './private-server.ts';
import { reassignSuperuserObjects } from './superuser-objects.ts';
import { checkExtensions, createDatabase, type ExtensionTrust, prepareDatabase } from './target-database.ts';

/** Inside the data directory, so that it is on the large disk and is cleared with any unfinished import. */
const WORK_DIRECTORY = `import${TEMPORARY_SUFFIX}`;

export interface ImportTask {
  context: StorageContext;
  spec: Spec;
  programs: ClientProgramPaths;
  plans: DatabasePlan[];
  jobs: number;
}

/** The part of an import during which the new cluster runs. */
export class ClusterLoad {
  readonly #task: ImportTask;
  readonly #signal: AbortSignal;
  readonly #server: PrivateServer;

  constructor(task: ImportTask, signal: AbortSignal) {
    this.#task = task;
    this.#signal = signal;
    this.#server = new PrivateServer(task.context, task.spec, task.jobs);
  }

  async run(adminName: string, facts: ClusterFacts): Promise<void> {
    const [server, plans, signal] = [this.#server, this.#task.plans, this.#signal];
    try {
      await server.ready(signal);
      const admin = server.adminNamed(adminName);
      const trust = await this.#in(admin, 'template1', (session) => checkExtensions(session, plans));
      await this.#createRolesAndDatabases(admin);
      const standIns = await this.#loadConfined(admin, trust);
      const names = plans.map(({ source }) => source.name);
      for (const standIn of standIns) await reassignSuperuserObjects(admin, names, standIn, signal);
      for (const plan of plans) {
        await this.#in(admin, plan.source.name, (session) => applyProperties(session, plan, facts));
      }
      await server.finish(signal);
    } finally {
      await server.close();
    }
  }

  /** The catalog step itself makes the roles, and runs the delta operations while there is nothing for them to delete. */
  async #createRolesAndDatabases(admin: Admin): Promise<void> {
    const create = (plan: DatabasePlan): Promise<void> =>
      this.#in(admin, 'template1', (session) => createDatabase(session, plan, admin.majorVersion));
    const home = this.#task.plans.find(({ source }) => source.name === MAINTENANCE_DATABASE);
    if (home) {
      await this.#in(admin, 'template1', (session) => session.query(`DROP DATABASE ${MAINTENANCE_DATABASE}`));
      await create(home);
    }
    const deltas = this.#task.spec.managesCatalog ? this.#task.spec.deltas : [];
    const roles = { ...this.#task.spec, deltas, databases: [], dropSubscriptionsBeforeStart: false };
    const profile: CatalogProfile = {
      flavour: 'stock',
      privilegedRole: this.#task.context.options.privilegedRole,
      timeline: '',
      preloadedLibraries: [],
      maintenanceDbExtensions: [],
      maintenanceDbSettings: {},
    };
    await executePlan(admin, await planCatalog(admin, roles, profile, this.#signal), this.#signal);
    for (const plan of this.#task.plans) if (plan !== home) await create(plan);
  }

  /** Returns, for each superuser that the source names, the plain role that has its objects. */
  async #loadConfined(usualAdmin: Admin, trust: ExtensionTrust): Promise<Map<string, string>> {
    const plans = this.#task.plans;
    const confinement = new Confinement();
    const roles = [...new Set(plans.flatMap((plan) => plan.roles))];
    await this.#in(usualAdmin, MAINTENANCE_DATABASE, (session) => confinement.begin(session, roles));
    const admin = this.#server.adminNamed(confinement.admin);

    for (const plan of plans) {
      await this.#about(plan, () =>
        this.#in(admin, plan.source.name, (session) => prepareDatabase(session, plan, trust, confinement)),
      );
    }
    await this.#copyAll(admin, confinement.loader);

    // All at first, because REASSIGN OWNED in one database also takes the others.
    const giveAway = plans.map(
      ({ source, owner }) => `ALTER DATABASE ${quoteName(source.name)} OWNER TO ${quoteName(owner)}`,
    );
    await this.#in(admin, MAINTENANCE_DATABASE, (session) => session.batch(giveAway));
    for (const { source, owner } of plans) {
      await this.#in(admin, source.name, (session) => confinement.withdrawFrom(session, owner));
    }
    return this.#in(admin, MAINTENANCE_DATABASE, (session) => confinement.end(session));
  }

  async #copyAll(admin: Admin, loader: string): Promise<void> {
    const { dataDir, progress, options } = this.#task.context;
    dataDir.createDirectory(WORK_DIRECTORY);
    const directory = new DataDir(dataDir.file(WORK_DIRECTORY), dataDir.owner);
    const dump = new Dump(new ClientPrograms(this.#task.programs, directory), this.#task.jobs);
    const tools = { dump, server: this.#server, admin, loader, progress, lockWaitMs: options.initTimeoutMs };
    for (const plan of this.#task.plans) await this.#about(plan, () => copyDatabase(tools, plan.source, this.#signal));
    rmSync(directory.path, { recursive: true });
  }

  #in<T>(admin: Admin, database: string, work: (session: Session) => Promise<T>): Promise<T> {
    return admin.useAlone(database, 'import', this.#signal, work);
  }

  async #about({ source }: DatabasePlan, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.#signal.throwIfAborted();
      throw explain(`cannot import database ${shown(source.name)}`, error);
    }
  }
}
