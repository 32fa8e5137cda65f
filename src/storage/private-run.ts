import { Admin, MAINTENANCE_DATABASE } from '../postgres/admin.ts';
import { readControlFile } from '../postgres/control-file.ts';
import { LOG_TO_STDERR } from '../postgres/log-destination.ts';
import type { LogRecord } from '../postgres/log-records.ts';
import { withMaintenanceDatabase } from '../postgres/maintenance-database.ts';
import { Postmaster } from '../postgres/postmaster.ts';
import { quoteName, quoteText } from '../postgres/quoting.ts';
import type { Session } from '../postgres/session.ts';
import { DEFAULT_ADMIN } from '../spec/agent-options.ts';
import { formatSetting, type Setting, settingArguments } from '../spec/conf-text.ts';
import { TEMPORARY_SUFFIX } from '../system/files.ts';
import type { StorageContext } from './context.ts';
import { formatDirectories } from './modes/access.ts';
import { findSuperuser } from './recovery/shared-catalogs.ts';

const SETTINGS_FILE = `private.conf${TEMPORARY_SUFFIX}`;
const ACCESS_FILE = `private-hba.conf${TEMPORARY_SUFFIX}`;

const ARCHIVE_LIBRARY_SINCE = 15;

export interface PrivateRun {
  /** What the cluster would run with, if it were not for its privacy. */
  settings: Setting[];
  /** No client can connect, so these records are Postgres's own. */
  onLog?: (record: LogRecord) => void;
}

/** Runs a cluster that was made elsewhere so that nobody can reach it and it reaches nobody, and lends a superuser's session. */
export async function runInPrivate<T>(
  context: StorageContext,
  { settings, onLog }: PrivateRun,
  signal: AbortSignal,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const { dataDir, installation, options, socketDirectory } = context;
  const majorVersion = await installation.majorVersion();
  const user = findSuperuser(dataDir, readControlFile(dataDir).pageBytes);
  dataDir.write(SETTINGS_FILE, settings.map(formatSetting).join('\n'));
  dataDir.write(ACCESS_FILE, 'local all all trust\n');
  const args = [...LOG_TO_STDERR, ...privacyArguments(context, majorVersion)];
  const postmaster = new Postmaster({ installation, dataDir, args, ...(onLog && { onLog }) });
  let admin: Admin | undefined;
  try {
    const { port } = await postmaster.ready(options.initTimeoutMs, signal);
    const address = { host: socketDirectory, port, user, password: undefined };
    admin = new Admin(address, majorVersion, { synchronous_commit: 'local' });
    const sessions = admin;
    return await withMaintenanceDatabase(admin, signal, () =>
      sessions.useAlone(MAINTENANCE_DATABASE, 'clone', signal, work),
    );
  } finally {
    await admin?.close();
    await postmaster.stop(options.stopTimeoutMs);
    for (const name of [SETTINGS_FILE, ACCESS_FILE]) dataDir.remove(name);
  }
}

function privacyArguments({ dataDir, socketDirectory }: StorageContext, majorVersion: number): string[] {
  return settingArguments({
    config_file: dataDir.file(SETTINGS_FILE),
    data_directory: dataDir.path,
    hba_file: dataDir.file(ACCESS_FILE),
    ident_file: '/dev/null',
    listen_addresses: '',
    unix_socket_directories: formatDirectories([socketDirectory]),
    ssl: 'off',
    hot_standby: 'off',
    // Libraries are loaded, since replay may need them. Their workers, such as pg_cron's, are not started.
    max_worker_processes: 0,
    max_logical_replication_workers: 0,
    autovacuum: 'off',
    // With archive_mode as the spec has it, what is to be archived waits for the first real start.
    archive_command: '',
    archive_library: majorVersion >= ARCHIVE_LIBRARY_SINCE ? '' : undefined,
    update_process_title: 'on',
  });
}

/** Gives the superuser that the agent is to connect as. A role that the cluster has is never given more rights. */
export async function ensureAdmin(session: Session, { options: { connstr } }: StorageContext): Promise<string> {
  const name = connstr?.get('user') ?? DEFAULT_ADMIN;
  const [role] = await session.query<{ isFit: boolean }>(
    'SELECT rolsuper AND rolcanlogin AS "isFit" FROM pg_roles WHERE rolname = $1',
    [name],
  );
  if (!role) {
    const password = connstr?.get('password');
    const secret = password === undefined ? 'NULL' : quoteText(password);
    await session.query(`CREATE ROLE ${quoteName(name)} SUPERUSER LOGIN PASSWORD ${secret}`);
  }
  if (role?.isFit ?? true) return name;
  if (connstr?.has('user')) throw new Error(`--connstr names "${name}", which is not a superuser that can log in`);
  return (await session.one<{ name: string }>('SELECT session_user AS name')).name;
}
