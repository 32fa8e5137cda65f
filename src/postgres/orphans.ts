import { basename } from 'node:path';
import { messageOf } from '../system/errors.ts';
import { readIfExists } from '../system/files.ts';
import {
  argumentsOf,
  describeProcess,
  listProcesses,
  type ProcessInfo,
  signalProcess,
  workingDirectoryOf,
} from '../system/processes.ts';
import { until, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { DataDir } from './data-dir.ts';
import { PID_FILE, readPidFile } from './pid-file.ts';
import { shutDown } from './shutdown.ts';

/**
 * Ends every Postgres process left in the data directory by a killed agent or a killed postmaster, and clears a pid
 * file that would stop the next start. Call it only while holding the directory's lock, and with no postmaster of ours.
 */
export async function stopOrphans(dataDir: DataDir, patienceMs: number, signal: AbortSignal): Promise<void> {
  const findOrphans = (): ProcessInfo[] => listProcesses().filter((process) => worksIn(dataDir, process));
  const pidFile = readPidFile(dataDir);
  const postmaster = findOrphans().find(({ pid }) => pid === pidFile?.pid);
  if (postmaster && pidFile?.status !== undefined) {
    log.warn({ pid: postmaster.pid }, 'stopping a Postgres that an earlier agent left running');
    const ended = until(() => describeProcess(postmaster.pid) === undefined, signal);
    await Promise.all([shutDown(postmaster.pid, patienceMs, ended), ended.catch(() => undefined)]);
    signal.throwIfAborted();
  }

  // What remains has no postmaster, and so nothing to finish: backends in mid-query, initdb, a safekeeper sync.
  const allKilled = (): boolean => findOrphans().filter(({ pid }) => signalProcess(pid, 'SIGKILL')).length === 0;
  await withDeadline(`ending the processes left in ${dataDir.path}`, patienceMs, signal, (limit) =>
    until(allKilled, limit),
  );
  forgetStalePid(dataDir);
}

/** A pid alone proves nothing: it must be a Postgres program, at work in this very directory. */
function worksIn(dataDir: DataDir, { pid, name }: ProcessInfo): boolean {
  if (!/^(postgres|postmaster|initdb)/.test(name)) return false;
  const isInside = (path: string | undefined): boolean =>
    path === dataDir.path || !!path?.startsWith(`${dataDir.path}/`);
  if (isInside(workingDirectoryOf(pid))) return true;
  // Root in a container may not read another user's working directory, and a new process has not entered it yet.
  const [program = '', flag, directory] = argumentsOf(pid);
  return basename(program).startsWith(name) && flag === '-D' && isInside(directory) && seesSameFiles(pid);
}

/** The same path in another container is another directory. */
function seesSameFiles(pid: number): boolean {
  try {
    return readIfExists(`/proc/${pid}/mountinfo`) === readIfExists('/proc/self/mountinfo');
  } catch {
    return false;
  }
}

/** Postgres copes with a dead pid, and then also checks its shared memory. It cannot cope with a reused or torn one. */
function forgetStalePid(dataDir: DataDir): void {
  const pidFile = readPidFile(dataDir);
  if (!pidFile || (pidFile.pid > 0 && readIfExists(`/proc/${pidFile.pid}/comm`) === undefined)) return;
  log.warn({ pid: pidFile.pid }, `removing a stale ${PID_FILE}: that process is not this directory's Postgres`);
  if (pidFile.socketDirectory) {
    removeOwnSocketLock(dataDir, pidFile.socketDirectory, pidFile.port);
  }
  dataDir.remove(PID_FILE);
}

/** The pid file names the directory, so it deserves no more trust than the data directory. */
function removeOwnSocketLock({ path, owner }: DataDir, socketDirectory: string, port: number): void {
  const sockets = new DataDir(socketDirectory, owner);
  const name = `.s.PGSQL.${port}.lock`;
  try {
    if (sockets.read(name)?.split('\n')[1] === path) sockets.remove(name);
  } catch (error) {
    log.warn(messageOf(error));
  }
}
