import type { DataDir } from './data-dir.ts';

export const PID_FILE = 'postmaster.pid';

export interface PidFile {
  pid: number;
  port: number;
  /** The first of `unix_socket_directories`. */
  socketDirectory: string | undefined;
  /** `starting`, `ready`, `standby` or `stopping`; undefined while the file is being written. */
  status: string | undefined;
}

/** What the file claims. It may be stale, and its pid may by now be another program's. */
export function readPidFile(dataDir: DataDir): PidFile | undefined {
  const lines = dataDir.read(PID_FILE)?.split('\n');
  if (!lines) return undefined;
  return {
    // A single-user server writes its pid as a negative number.
    pid: Math.abs(Number(lines[0])) || 0,
    port: Number(lines[3]),
    socketDirectory: lines[4] || undefined,
    status: lines[7]?.trim() || undefined,
  };
}
