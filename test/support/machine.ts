import { once } from 'node:events';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { locateInstallation } from '../../src/postgres/installation.ts';
import { currentUid, findOsUser } from '../../src/system/os-user.ts';

function temporaryRoot() {
  const root = mkdtempSync('/tmp/ca-test-');
  chmodSync(root, 0o755);
  process.once('exit', () => rmSync(root, { recursive: true, force: true, maxRetries: 3 }));
  return root;
}

/** Removed when the run ends. */
export const testRoot = (process.env.TEST_ROOT ??= temporaryRoot());
process.env.COMPUTE_AGENT_STATE_DIR = join(testRoot, 'state');

export const PROGRAM = join(import.meta.dirname, '../../dist/compute-agent.cjs');
export const testNode = process.env.TEST_NODE ?? process.execPath;

/** Who Postgres runs as, if not this process's user. */
export const postgresUser = currentUid() === 0 ? (findOsUser('postgres') ?? findOsUser('nobody')) : undefined;
export const testPostgres = locateInstallation({
  pgbin: process.env.TEST_PGBIN,
  user: postgresUser,
  dataVersion: undefined,
});

/** A new directory that Postgres's user can enter. */
export function scratchDirectory() {
  const path = mkdtempSync(join(testRoot, 's'));
  chmodSync(path, 0o755);
  return path;
}

async function canListen(address) {
  const server = createServer().unref();
  try {
    await once(server.listen(address), 'listening');
    return server;
  } catch {
    return undefined;
  }
}

/**
 * A port that stays free for the caller. It is below the range that the kernel gives to outgoing connections, and an
 * abstract socket keeps other test processes from choosing it.
 */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = 16_000 + Math.floor(Math.random() * 16_000);
    if (!(await canListen(`\0compute-agent-test-port-${port}`))) continue;
    const probe = await canListen({ port, host: '127.0.0.1' });
    if (!probe) continue;
    await once(probe.close(), 'close');
    return port;
  }
}
