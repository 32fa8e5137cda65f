import { readdirSync, readFileSync, readlinkSync } from 'node:fs';

export interface ProcessInfo {
  pid: number;
  parentPid: number;
  name: string;
}

/** Whether the signal was delivered. A negative pid names a process group. */
export function signalProcess(pid: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

/** A process can end between any two reads, and some of its entries need rights that even root may lack. */
function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Undefined if the process is gone, or dead and waiting to be reaped. */
export function describeProcess(pid: number): ProcessInfo | undefined {
  const stat = ifReadable(() => readFileSync(`/proc/${pid}/stat`, 'utf8')) ?? '';
  const [, name, state, parentPid] = /^\d+ \((.*)\) (\S) (\d+)/s.exec(stat) ?? [];
  return name === undefined || state === 'Z' || state === 'X' ? undefined : { pid, name, parentPid: Number(parentPid) };
}

export function listProcesses(): ProcessInfo[] {
  return readdirSync('/proc')
    .filter((entry) => /^\d+$/.test(entry))
    .flatMap((entry) => describeProcess(Number(entry)) ?? []);
}

export function childrenOf(pid: number): ProcessInfo[] {
  return listProcesses().filter((candidate) => candidate.parentPid === pid);
}

export function workingDirectoryOf(pid: number): string | undefined {
  return ifReadable(() => readlinkSync(`/proc/${pid}/cwd`));
}

export function argumentsOf(pid: number): string[] {
  return ifReadable(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0')) ?? [];
}
