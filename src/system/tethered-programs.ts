import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { signalProcess } from './processes.ts';
import type { Launch } from './programs.ts';
import { onAbort } from './time.ts';

/**
 * Runs its arguments, beside a shell that kills the whole process group once standard input closes. That input is a
 * pipe from the agent, so not even SIGKILL leaves the program at work.
 */
const DIE_WITH_PARENT = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" 3<&- </dev/null';

export interface ProgramExit {
  code: number | null;
  killer: NodeJS.Signals | null;
}

/** Runs a program that must not outlive the agent. Settles only once it and its children have ended. */
export async function runTethered(
  { program, args, user, env, cwd }: Launch,
  onLine: (line: string) => void,
  signal: AbortSignal,
): Promise<ProgramExit> {
  signal.throwIfAborted();
  const options = { detached: true, cwd: cwd ?? '/', env, uid: user?.uid, gid: user?.gid };
  const child = spawn('/bin/sh', ['-c', DIE_WITH_PARENT, 'sh', program, ...args], options);
  for (const input of [child.stdout, child.stderr]) createInterface({ input }).on('line', onLine);
  const release = onAbort(signal, () => {
    if (child.pid) signalProcess(-child.pid, 'SIGKILL');
  });
  try {
    const [code, killer] = (await once(child, 'close')) as [ProgramExit['code'], ProgramExit['killer']];
    signal.throwIfAborted();
    return { code, killer };
  } finally {
    release();
  }
}
