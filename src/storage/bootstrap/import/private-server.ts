import { totalmem } from 'node:os';
import { Admin } from '../../../postgres/admin.ts';
import { Postmaster } from '../../../postgres/postmaster.ts';
import { Session } from '../../../postgres/session.ts';
import { settingArguments, settingValue } from '../../../spec/conf-text.ts';
import type { Connstring } from '../../../spec/connstring.ts';
import type { Spec } from '../../../spec/spec.ts';
import type { StorageContext } from '../../context.ts';
import { formatDirectories } from '../../modes/access.ts';
import { BULK_LOAD_SETTINGS, stopCleanly } from './bulk-load.ts';

const MEGABYTE = 2 ** 20;
/** What extensions and large schemas need of the spec's settings, and what says how much memory may be used. */
const FROM_SPEC = [
  'shared_preload_libraries',
  'dynamic_library_path',
  'extension_control_path',
  'max_locks_per_transaction',
  'max_stack_depth',
  'maintenance_work_mem',
];

/** The new cluster while it is being filled. Nobody else can reach it. */
export class PrivateServer {
  readonly #context: StorageContext;
  readonly #postmaster: Postmaster;
  readonly #admins: Admin[] = [];
  #port = 0;
  #majorVersion = 0;

  constructor(context: StorageContext, spec: Spec, jobs: number) {
    const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity);
    const given = [...spec.baseSettings, ...spec.settings];
    const settings: Record<string, string | number> = {
      ...BULK_LOAD_SETTINGS,
      listen_addresses: '',
      unix_socket_directories: formatDirectories([context.socketDirectory]),
      max_logical_replication_workers: 0,
      // A quarter of the memory, shared among the indexes that are built at one time.
      maintenance_work_mem: `${Math.max(16, Math.min(1024, Math.floor(memory / 4 / jobs / MEGABYTE)))}MB`,
      // A failed statement may hold rows.
      log_min_error_statement: 'panic',
    };
    for (const name of FROM_SPEC) {
      const value = settingValue(given, name);
      if (value !== undefined) settings[name] = value;
    }
    this.#context = context;
    const { installation, dataDir } = context;
    this.#postmaster = new Postmaster({ installation, dataDir, args: settingArguments(settings) });
  }

  async ready(signal: AbortSignal): Promise<void> {
    this.#port = (await this.#postmaster.ready(this.#context.options.initTimeoutMs, signal)).port;
    this.#majorVersion = await this.#context.installation.majorVersion();
  }

  /** Sessions as this superuser. */
  adminNamed(user: string): Admin {
    const address = { host: this.#context.socketDirectory, port: this.#port, user, password: undefined };
    const admin = new Admin(address, this.#majorVersion, {});
    this.#admins.push(admin);
    return admin;
  }

  connstring(user: string, dbname: string): Connstring {
    return new Map(Object.entries({ host: this.#context.socketDirectory, port: String(this.#port), user, dbname }));
  }

  /** A session that has logged in as `user`, and so has no other role to go back to. */
  async asUser(
    user: string,
    database: string,
    signal: AbortSignal,
    work: (s: Session) => Promise<void>,
  ): Promise<void> {
    const address = { host: this.#context.socketDirectory, port: this.#port, user, password: undefined };
    const settings = { search_path: '', client_min_messages: 'error' };
    const session = await Session.open({ address, database, applicationName: 'compute_ctl:import', settings }, signal);
    await session.during(signal, () => work(session)).finally(() => session.close());
  }

  /** Stops Postgres, and resolves once the whole cluster is on the disk. */
  async finish(signal: AbortSignal): Promise<void> {
    const { dataDir, installation } = this.#context;
    await this.#closeAdmins();
    await stopCleanly(this.#postmaster, installation, dataDir, {}, signal);
  }

  async close(): Promise<void> {
    await this.#closeAdmins();
    await this.#postmaster.stop(this.#context.options.stopTimeoutMs);
  }

  async #closeAdmins(): Promise<void> {
    await Promise.all(this.#admins.splice(0).map((admin) => admin.close()));
  }
}
