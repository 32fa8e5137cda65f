import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { fstatSync, openSync } from 'node:fs';
import { createServer } from 'node:net';
import { codeOf } from '../system/errors.ts';

/** What flock(1) exits with, silently, when someone else holds the lock. */
const HELD_ELSEWHERE = 1;

/**
 * Holds the directory until this process ends, however it ends. The kernel keeps the lock, so none can go stale, and
 * nothing is written to a directory that may turn out not to be ours.
 */
export async function lockDataDirectory(path: string): Promise<void> {
  const fd = openSync(path, 'r');
  if (!(lockWithFlock(fd) ?? (await lockWithSocket(fd)))) {
    throw new Error(`another agent is using the data directory ${path}; stop it, or give another --pgdata`);
  }
}

/** Node has no flock. The child locks our open file, and the lock outlives it. Undefined if that cannot be done here. */
function lockWithFlock(fd: number): boolean | undefined {
  const { status, stderr } = spawnSync('flock', ['-n', '0'], {
    stdio: [fd, 'ignore', 'pipe'],
    env: { PATH: '/usr/bin:/bin' },
    timeout: 5000,
  });
  if (status === 0) return true;
  return status === HELD_ELSEWHERE && stderr.length === 0 ? false : undefined;
}

/** Second best: an abstract socket is seen only inside one network namespace. */
async function lockWithSocket(fd: number): Promise<boolean> {
  const { dev, ino } = fstatSync(fd, { bigint: true });
  const server = createServer((socket) => socket.destroy()).unref();
  try {
    await once(server.listen(`\0compute-agent:${dev}:${ino}`), 'listening');
    return true;
  } catch (error) {
    if (codeOf(error) === 'EADDRINUSE') return false;
    throw error;
  }
}
