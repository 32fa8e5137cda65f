import { statSync } from 'node:fs';
import { argumentsOf, childrenOf } from '../system/processes.ts';
import type { DataDir } from './data-dir.ts';

/** What the operating system shows of the process that replays WAL. Unlike the log, no client can forge it. */
export interface StartupProcess {
  pid: number;
  /** Changes when replay moves on to another WAL segment. */
  position: string;
}

export function findStartupProcess(postmasterPid: number, dataDir: DataDir): StartupProcess | undefined {
  for (const { pid } of childrenOf(postmasterPid)) {
    const title = /^postgres: (?:.*: )?startup(?: +(?:recovering|waiting for) (\w+).*)?$/.exec(
      argumentsOf(pid).join(' ').trim(),
    );
    if (!title) continue;
    // Without update_process_title there is no segment in the title, but each restored one still changes pg_wal.
    const walChangedAt = statSync(dataDir.file('pg_wal'), { throwIfNoEntry: false })?.mtimeMs;
    return { pid, position: title[1] ?? String(walChangedAt) };
  }
  return undefined;
}
