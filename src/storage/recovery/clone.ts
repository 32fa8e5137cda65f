import { Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { readControlFile } from '../../postgres/control-file.ts';
import { Postmaster } from '../../postgres/postmaster.ts';
import { quoteName, quoteText } from '../../postgres/quoting.ts';
import type { Session } from '../../postgres/session.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { formatSetting, type Setting, settingsOf } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { codeOf, explain } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { formatDirectories } from '../modes/access.ts';
import { findSuperuser } from './superusers.ts';

const NO_SUCH_DATABASE = '3D000';

/**
 * Turns a base backup into a primary of its own, in a run of Postgres that nobody else can reach and that reaches
 * nobody. Returns its admin, once all is on the disk.
 */
export async function finishClone(context: StorageContext, spec: Spec, signal: AbortSignal): Promise<string> {
  const { dataDir, installation, options, socketDirectory } = context;
  const superuser = findSuperuser(dataDir, readControlFile(dataDir).pageBytes);
  // Postgres remarks on its absence at every reload.
  dataDir.write('postgresql.auto.conf', '');
  dataDir.write('postgresql.conf', privateSettings(context, spec).map(formatSetting).join('\n'));
  dataDir.write('pg_hba.conf', 'local all all trust\n');
  // Archive recovery ends on a new timeline, so the clone's WAL never has the names of the source's.
  dataDir.write('recovery.signal', '');

  const postmaster = new Postmaster({ installation, dataDir });
  let admin: Admin | undefined;
  try {
    const { port } = await postmaster.ready(options.initTimeoutMs, signal);
    const address = { host: socketDirectory, port, user: superuser, password: undefined };
    admin = new Admin(address, await installation.majorVersion(), { synchronous_commit: 'local' });
    await ensureMaintenanceDatabase(admin, signal);
    return await admin.useAlone(MAINTENANCE_DATABASE, 'clone', signal, async (session) => {
      await detachSubscriptions(session);
      return ensureAdmin(session, context);
    });
  } catch (error) {
    signal.throwIfAborted();
    throw explain('cannot recover the backup', error);
  } finally {
    await admin?.close();
    await postmaster.stop(options.stopTimeoutMs);
  }
}

function privateSettings({ dataDir, socketDirectory }: StorageContext, spec: Spec): Setting[] {
  const { limits, tracksCommitTimes } = readControlFile(dataDir);
  const restoreCommand = spec.storage.kind === 'archive' ? spec.storage.restoreCommand : undefined;
  return [
    ...[...spec.baseSettings, ...spec.settings].filter(({ name }) => name.startsWith('recovery_target')),
    ...settingsOf({
      listen_addresses: '',
      unix_socket_directories: formatDirectories([socketDirectory]),
      lc_messages: 'C',
      hot_standby: 'off',
      restore_command: restoreCommand ?? 'exit 1',
      recovery_target_action: 'promote',
      max_logical_replication_workers: 0,
      autovacuum: 'off',
      max_prepared_transactions: limits.max_prepared_transactions,
      max_locks_per_transaction: limits.max_locks_per_transaction,
      // Turning it off, even for one run, forgets the times.
      track_commit_timestamp: tracksCommitTimes ? 'on' : 'off',
    }),
  ];
}

async function ensureMaintenanceDatabase(admin: Admin, signal: AbortSignal): Promise<void> {
  try {
    await admin.useAlone(MAINTENANCE_DATABASE, 'clone', signal, () => Promise.resolve());
  } catch (error) {
    if (codeOf(error) !== NO_SUCH_DATABASE) throw error;
    await admin.useAlone('template1', 'clone', signal, (session) =>
      session.query(`CREATE DATABASE ${quoteName(MAINTENANCE_DATABASE)} TEMPLATE template0`),
    );
  }
}

/**
 * A subscription's slot is the source's: reading from it, or dropping it, would lose the source rows. The catalog is
 * shared, so one update also reaches databases that accept no connections, which ALTER SUBSCRIPTION cannot.
 */
async function detachSubscriptions(session: Session): Promise<void> {
  const detached = await session.query<{ subname: string }>(
    'UPDATE pg_subscription SET subenabled = false, subslotname = NULL RETURNING subname',
  );
  for (const { subname } of detached) log.info({ subscription: subname }, 'disabled a subscription of the source');
}

/** A role that the source has is never given more rights than it had there. */
async function ensureAdmin(session: Session, { options: { connstr } }: StorageContext): Promise<string> {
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
