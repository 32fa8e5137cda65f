import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { AgentSessions } from '../../postgres/agent-sessions.ts';
import { Session } from '../../postgres/session.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import type { Connstring } from '../../spec/connstring.ts';
import { withDeadline } from '../../system/time.ts';
import { adminIfRunning, type CompanionHost } from '../companion.ts';
import { MIB } from './sizing.ts';

const TIMEOUT_MS = 5000;
const LARGEST_CACHE = "SELECT pg_size_bytes(nullif(current_setting('neon.max_file_cache_size', true), '')) AS bytes";

/** Returns the size that was set, in MiB, or undefined if this Postgres has no file cache. */
export function setFileCacheSize(host: CompanionHost, mib: number, parent: AbortSignal): Promise<number | undefined> {
  const resize = async (session: Session): Promise<number | undefined> => {
    const { bytes } = await session.one<{ bytes: string | null }>(LARGEST_CACHE);
    if (bytes === null) return undefined;
    const size = Math.min(mib, Math.floor(Number(bytes) / MIB));
    await session.query(`ALTER SYSTEM SET neon.file_cache_size_limit = '${size}MB'`);
    await session.query('SELECT pg_reload_conf()');
    return size;
  };
  return withDeadline('sizing the file cache', TIMEOUT_MS, parent, async (signal) => {
    const connstr = host.options.filecacheConnstr;
    if (!connstr) return host.admin().useAlone(MAINTENANCE_DATABASE, 'vm_monitor', signal, resize);
    const session = await connect(connstr, adminIfRunning(host)?.agentSessions, signal);
    return session.during(signal, () => resize(session)).finally(() => session.close());
  });
}

function connect(connstr: Connstring, agentSessions: AgentSessions | undefined, signal: AbortSignal): Promise<Session> {
  const address = {
    host: connstr.get('host') ?? 'localhost',
    port: Number(connstr.get('port') ?? 5432),
    user: connstr.get('user') ?? DEFAULT_ADMIN,
    password: connstr.get('password'),
  };
  const database = connstr.get('dbname') ?? MAINTENANCE_DATABASE;
  const settings = { search_path: '' };
  return Session.open(
    { address, database, applicationName: 'compute_ctl:vm_monitor', settings, agentSessions },
    signal,
  );
}
