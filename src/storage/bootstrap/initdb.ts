import { readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { postgresEnvironment } from '../../postgres/environment.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { syncDirectory, TEMPORARY_SUFFIX } from '../../system/files.ts';
import { runProgram } from '../../system/programs.ts';
import { log } from '../../telemetry/log.ts';
import type { StorageContext } from '../context.ts';
import { emptyDirectory } from '../directory.ts';
import type { ReadyCluster } from './first-copy.ts';

const INITDB_TIMEOUT_MS = 600_000;
/** initdb wants an empty directory, and the mark must be there before it begins. */
const STAGE = `initdb${TEMPORARY_SUFFIX}`;
const PASSWORD_FILE = `password${TEMPORARY_SUFFIX}`;

/** A new, empty cluster. */
export function initdb(context: StorageContext, signal: AbortSignal): Promise<ReadyCluster> {
  const { dataDir, metrics, options } = context;
  const admin = options.connstr?.get('user') ?? DEFAULT_ADMIN;
  return metrics.phase('initdb_ms', async () => {
    log.info({ pgdata: dataDir.path }, 'creating a new cluster');
    await emptyDirectory(dataDir, { state: 'unfinished', origin: 'local' });
    await runInitdb(context, admin, signal);

    const stage = dataDir.file(STAGE);
    for (const name of readdirSync(stage)) renameSync(join(stage, name), dataDir.file(name));
    rmSync(stage, { recursive: true });
    syncDirectory(dataDir.path);
    return { kind: 'cluster', admin };
  });
}

async function runInitdb(context: StorageContext, admin: string, signal: AbortSignal): Promise<void> {
  const { dataDir, installation, options } = context;
  const program = installation.program('initdb');
  if (!program) throw new Error(`there is no initdb beside ${installation.postgres}`);

  const args = ['-D', dataDir.file(STAGE), '-U', admin, '--encoding=UTF8', '--locale=C.UTF-8', '--data-checksums'];
  const password = options.connstr?.get('password');
  if (password !== undefined) {
    dataDir.write(PASSWORD_FILE, password);
    args.push(`--pwfile=${dataDir.file(PASSWORD_FILE)}`);
  }
  try {
    const launch = { program, args: [...args, '--auth=trust'], user: dataDir.owner, env: postgresEnvironment() };
    const { code, stderr } = await runProgram(launch, INITDB_TIMEOUT_MS, signal);
    if (code !== 0) throw new Error(`initdb failed: ${stderr.trim().replaceAll('\n', '; ') || 'it was killed'}`);
  } finally {
    dataDir.remove(PASSWORD_FILE);
  }
}
