import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { statSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';
import type { Readable } from 'node:stream';
import { explain } from './errors.ts';
import { type OsUser, supplementaryGroupsOf } from './os-user.ts';
import { signalProcess } from './processes.ts';
import { settlesWithin, withDeadline } from './time.ts';

const MOST_OUTPUT_CHARACTERS = 1 << 20;

export type Child = ChildProcessByStdio<null, Readable, Readable>;

export interface Launch {
  program: string;
  args: string[];
  user?: OsUser | undefined;
  /** Replaces the agent's environment. */
  env?: NodeJS.ProcessEnv;
  cwd?: string;
}

export interface ProgramResult {
  /** Null if a signal ended the program. */
  code: number | null;
  stdout: string;
  stderr: string;
}

export function findProgram(name: string, alsoIn: string[] = []): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), ...alsoIn];
  return directories.map((directory) => resolve(directory, name)).find(isProgram);
}

export function isProgram(path: string): boolean {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    return stats !== undefined && stats.isFile() && (stats.mode & 0o111) !== 0;
  } catch {
    return false;
  }
}

/** The child leads its own process group: a terminal's Ctrl-C reaches only the agent, which stops it in order. */
export function spawnProgram({ program, args, user, env, cwd }: Launch): Child {
  return spawn(program, args, {
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
    cwd: cwd ?? '/',
    env,
    uid: user?.uid,
    gid: user?.gid,
  });
}

/** Node drops a user's supplementary groups, but Debian's Postgres reads its TLS key through one. */
export function withSupplementaryGroups(launch: Launch): Launch {
  const { program, args, user } = launch;
  const groups = user ? supplementaryGroupsOf(user) : [];
  const setpriv = '/usr/bin/setpriv';
  if (!user || groups.length === 0 || !isProgram(setpriv)) return launch;
  const ids = [`--reuid=${user.uid}`, `--regid=${user.gid}`, `--groups=${groups.join()}`];
  return { ...launch, program: setpriv, args: [...ids, '--', program, ...args], user: undefined };
}

/** Runs a program to its end. An abort or the time limit kills it and its children. */
export async function runProgram(launch: Launch, timeoutMs: number, signal?: AbortSignal): Promise<ProgramResult> {
  signal?.throwIfAborted();
  const child = spawnProgram(launch);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text: string) => {
      output[name] = (output[name] + text).slice(-MOST_OUTPUT_CHARACTERS);
    });
  }
  const closed = new Promise<number | null>((resolveCode, reject) => {
    child.once('close', resolveCode);
    child.once('error', (error) => reject(explain(`cannot run ${launch.program}`, error)));
  });
  try {
    return { code: await withDeadline(launch.program, timeoutMs, signal, () => closed), ...output };
  } catch (error) {
    if (child.pid) signalProcess(-child.pid, 'SIGKILL');
    await settlesWithin(1000, closed);
    throw error;
  }
}
