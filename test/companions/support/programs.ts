import { spawn } from 'node:child_process';
import { chownSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { readIfExists } from '../../../src/system/files.ts';
import type { OsUser } from '../../../src/system/os-user.ts';
import { findProgram } from '../../../src/system/programs.ts';
import { postgresUser, scratchDirectory } from '../../support/machine.ts';
import { waitUntil } from '../../support/wait.ts';

export const systemProgram = (name: string) => findProgram(name, ['/usr/sbin']);

/** A process that is killed when the test ends. */
export function runBeside(program: string, args: string[], user?: OsUser) {
  const child = spawn(program, args, { stdio: 'ignore', uid: user?.uid, gid: user?.gid, cwd: '/' });
  const exited = new Promise((resolve) => child.once('exit', resolve));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
  });
  return { child, exited };
}

/** A scratch directory that Postgres's user can write. */
export function postgresDirectory() {
  const directory = scratchDirectory();
  if (postgresUser) chownSync(directory, postgresUser.uid, postgresUser.gid);
  return directory;
}

export const linesOf = (path: string) => (readIfExists(path) ?? '').split('\n').slice(0, -1);

/** Flags that keep every path that a companion may touch inside `directory`. */
export function scratchPaths(directory: string) {
  return [
    ...['--pgbouncer-ini', join(directory, 'pgbouncer.ini'), '--pgbouncer-pid-file', join(directory, 'pgbouncer.pid')],
    ...['--pgbouncer-socket-dir', directory, '--cgroup-root', directory, '--neonvm-bin-dir', directory],
    ...['--local-proxy-config', join(directory, 'proxy.json'), '--local-proxy-pid-file', join(directory, 'proxy.pid')],
  ];
}

/** Stands in for local_proxy: it writes its pid file, and notes each signal. */
export async function startSignalRecorder(directory: string) {
  const [pidFile, signalsFile] = [join(directory, 'proxy.pid'), join(directory, 'signals')];
  const script = `
    const fs = require('fs');
    for (const name of ['SIGHUP', 'SIGTERM', 'SIGUSR2']) process.on(name, () => fs.appendFileSync(process.argv[2], name + '\\n'));
    fs.writeFileSync(process.argv[1], process.pid + '\\n');
    setInterval(() => {}, 1e6);`;
  const { child } = runBeside(process.execPath, ['-e', script, pidFile, signalsFile]);
  await waitUntil('the recorder is up', () => readFileSync(pidFile, 'utf8'));
  return {
    pidFile,
    signals: () => linesOf(signalsFile),
    /** Every signal sent before now: one of our own marks the end. */
    async allSignals() {
      child.kill('SIGUSR2');
      await waitUntil('the mark has arrived', () => linesOf(signalsFile).includes('SIGUSR2'));
      return linesOf(signalsFile).filter((name) => name !== 'SIGUSR2');
    },
  };
}

export function writeScript(path: string, body: string) {
  writeFileSync(path, `#!/bin/sh\n${body}\n`, { mode: 0o755 });
}
