import { readControlFile } from '../../../postgres/control-file.ts';
import type { DataDir } from '../../../postgres/data-dir.ts';
import type { Installation } from '../../../postgres/installation.ts';
import { PID_FILE, readPidFile } from '../../../postgres/pid-file.ts';
import { describeProcess } from '../../../system/processes.ts';

/** Throws what to do, unless the directory holds a stopped primary that this Postgres can run. */
export async function checkAdoptable(dataDir: DataDir, installation: Installation): Promise<void> {
  const obstacle = findObstacle(dataDir, await installation.majorVersion());
  if (obstacle) throw new Error(`cannot adopt ${dataDir.path}: ${obstacle}`);
}

function findObstacle(dataDir: DataDir, majorVersion: number): string | undefined {
  const pid = readPidFile(dataDir)?.pid;
  if (pid !== undefined && /^post(gres|master)/.test(describeProcess(pid)?.name ?? '')) {
    return `its Postgres is running (pid ${pid}); stop it, and keep its service from starting it again`;
  }
  if (pid !== undefined) {
    return `it has a ${PID_FILE}, so its Postgres may be running in another container; stop it cleanly, or if it has crashed, remove that file`;
  }
  const theirs = dataDir.majorVersion() ?? 0;
  if (theirs !== majorVersion) {
    return `it is Postgres ${theirs}, and this is ${majorVersion}; give --pgbin for Postgres ${theirs}, or upgrade it with import storage`;
  }
  if (dataDir.has('neon.signal') || dataDir.has('zenith.signal'))
    return 'it comes from Neon storage, which holds its data; give a Neon spec';
  if (dataDir.has('standby.signal'))
    return 'it is a standby; promote it first, or follow its source as a Replica with postgres storage';
  if (dataDir.has('recovery.signal') || dataDir.has('backup_label')) {
    return 'it is a backup that has not been recovered; finish that first, or restore it with archive or command storage';
  }
  readControlFile(dataDir);
  return undefined;
}
