import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import type { DataDir } from '../../postgres/data-dir.ts';
import { postgresEnvironment } from '../../postgres/environment.ts';
import type { Installation } from '../../postgres/installation.ts';
import { Postmaster } from '../../postgres/postmaster.ts';
import { Session } from '../../postgres/session.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { settingArguments } from '../../spec/conf-text.ts';
import type { Connstring } from '../../spec/connstring.ts';
import { BULK_LOAD_SETTINGS, stopCleanly } from '../../storage/bootstrap/import/bulk-load.ts';
import { runProgram } from '../../system/programs.ts';
import { step } from './job.ts';

const DATABASE = 'neondb';
const START_TIMEOUT_MS = 600_000;
const STOP_TIMEOUT_MS = 10_000;
const BUILTIN_PROVIDER_SINCE = 17;
/** Of `--memory-mb`. Sorting for indexes gains the most from memory. */
const MEMORY_SHARES = { buffers: 0.1, sorting: 0.7 };
/** The most that Postgres 14 to 17 accept. */
const MOST_SORTING_MB = 2 ** 21 - 1;

export interface ServerFlags {
  interactive?: boolean;
  pgPort: number;
  numCpus: number;
  memoryMb: number;
}

export interface LocalServer extends ServerFlags {
  installation: Installation;
  dataDir: DataDir;
  environment: Record<string, string>;
}

/** Makes a cluster as Neon makes one, lets `fill` work in its database, and shuts it down cleanly. */
export async function withLocalServer(
  server: LocalServer,
  signal: AbortSignal,
  fill: (database: Connstring) => Promise<void>,
): Promise<void> {
  const { installation, dataDir, environment, pgPort: port } = server;
  await step('initdb', () => initdb(server, signal));

  // Not in the working directory, whose path may be too long for a socket.
  const host = mkdtempSync('/tmp/fast-import-');
  if (dataDir.owner) chownSync(host, dataDir.owner.uid, dataDir.owner.gid);
  const postmaster = new Postmaster({ installation, dataDir, environment, args: serverArguments(server, host) });
  try {
    await postmaster.ready(START_TIMEOUT_MS, signal);
    const address = { host, port, user: DEFAULT_ADMIN, password: undefined };
    const session = await Session.open(
      { address, database: 'postgres', applicationName: 'fast_import', settings: {} },
      signal,
    );
    await session.query(`CREATE DATABASE ${DATABASE}`).finally(() => session.close());
    await fill(new Map(Object.entries({ host, port: String(port), user: DEFAULT_ADMIN, dbname: DATABASE })));
    await stopCleanly(postmaster, installation, dataDir, environment, signal);
  } finally {
    await postmaster.stop(STOP_TIMEOUT_MS);
    rmSync(host, { recursive: true, force: true });
  }
}

async function initdb({ installation, dataDir, environment }: LocalServer, signal: AbortSignal): Promise<void> {
  const program = installation.program('initdb');
  if (!program) throw new Error(`there is no initdb beside ${installation.postgres}`);
  const args = [
    '-D',
    dataDir.path,
    '-U',
    DEFAULT_ADMIN,
    '--encoding=UTF8',
    '--locale=C.UTF-8',
    '--auth=trust',
    '--no-sync',
  ];
  if ((await installation.majorVersion()) >= BUILTIN_PROVIDER_SINCE) args.push('--locale-provider=builtin');
  const launch = { program, args, user: dataDir.owner, env: postgresEnvironment(environment) };
  const { code, stderr } = await runProgram(launch, START_TIMEOUT_MS, signal);
  if (code !== 0) throw new Error(stderr.trim() || 'it was killed');
}

function serverArguments({ interactive, pgPort, numCpus, memoryMb }: ServerFlags, socketDirectory: string): string[] {
  const megabytes = (share: number): number => Math.max(1, Math.floor(memoryMb * share));
  return settingArguments({
    ...BULK_LOAD_SETTINGS,
    port: pgPort,
    listen_addresses: interactive ? 'localhost' : '',
    unix_socket_directories: socketDirectory,
    shared_buffers: `${megabytes(MEMORY_SHARES.buffers)}MB`,
    maintenance_work_mem: `${Math.min(megabytes(MEMORY_SHARES.sorting), MOST_SORTING_MB)}MB`,
    max_worker_processes: numCpus,
    max_parallel_workers: numCpus,
    max_parallel_maintenance_workers: numCpus,
  });
}
