import { accessSync, constants, lstatSync, mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { currentUid } from './os-user.ts';

/** Holds what lasts: default data directories, and a copy of the embedded Postgres where one is needed. */
export function stateDirectory(): string {
  if (process.env.COMPUTE_AGENT_STATE_DIR) return process.env.COMPUTE_AGENT_STATE_DIR;
  if (currentUid() === 0) return '/var/lib/compute-agent';
  return join(process.env.XDG_DATA_HOME || join(homedir(), '.local/share'), 'compute-agent');
}

/** Holds what ends with the agent: tokens and private sockets. Not under TMPDIR, so that any shell finds it. */
export function runtimeDirectory(): string {
  if (process.env.COMPUTE_AGENT_RUNTIME_DIR) return process.env.COMPUTE_AGENT_RUNTIME_DIR;
  // A container with a read-only root still has /dev/shm, which Postgres needs too.
  return `${isWritable('/tmp') ? '/tmp' : '/dev/shm'}/compute-agent-${currentUid()}`;
}

export function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** Anyone can take a name in /tmp, so an existing directory is trusted only if it is ours alone to write. */
export function checkRuntimeDirectory(): string {
  const path = runtimeDirectory();
  const stats = lstatSync(path);
  if (!stats.isDirectory() || stats.uid !== currentUid() || stats.mode & 0o022) {
    throw new Error(
      `${path} is not a directory that only this user can write; remove it or set COMPUTE_AGENT_RUNTIME_DIR`,
    );
  }
  return path;
}

export function createRuntimeDirectory(): string {
  createPassableDirectory(runtimeDirectory());
  return checkRuntimeDirectory();
}

/** Postgres's user must be able to pass through it, whatever the umask. */
export function createPassableDirectory(path: string): void {
  const umask = process.umask(0o022);
  try {
    mkdirSync(path, { recursive: true, mode: 0o755 });
  } finally {
    process.umask(umask);
  }
}
