import { statSync } from 'node:fs';
import { readIfExists } from './files.ts';
import { describeProcess } from './processes.ts';

const TICKS_PER_SECOND = 100;
const CLOCK_SLACK_MS = 2000;

/**
 * The live process that another program's pid file names. Pids are reused, so the process must have the program's name,
 * or else be older than the file.
 */
export function processInPidFile(path: string, program: string): number | undefined {
  const pid = Number(/^\s*(\d+)\s*$/.exec(readIfExists(path) ?? '')?.[1]);
  const found = pid > 1 && pid !== process.pid ? describeProcess(pid) : undefined;
  if (!found) return undefined;
  const writtenAt = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  return found.name === program || startTimeOf(pid) <= writtenAt + CLOCK_SLACK_MS ? pid : undefined;
}

/** Milliseconds since the epoch, or NaN if the process is gone. */
function startTimeOf(pid: number): number {
  const stat = readIfExists(`/proc/${pid}/stat`) ?? '';
  const ticksAfterBoot = Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[19]);
  const uptimeSeconds = parseFloat(readIfExists('/proc/uptime') ?? '');
  return Date.now() - (uptimeSeconds - ticksAfterBoot / TICKS_PER_SECOND) * 1000;
}
