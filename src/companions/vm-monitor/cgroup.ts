import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { explain } from '../../system/errors.ts';
import { readIfExists } from '../../system/files.ts';
import { childrenOf, describeProcess } from '../../system/processes.ts';
import type { Usage } from './sizing.ts';

export const SAMPLE_INTERVAL_MS = 100;
const SAMPLES_AVERAGED = 5;
const STALE_MS = 5000;

/** A command that joins the cgroup and then becomes its arguments, even if it could not join. */
export function joiningCommand(cgroup: string): string[] {
  return ['/bin/sh', '-c', 'echo $$ >> "$0"; exec "$@"', join(cgroup, 'cgroup.procs')];
}

/** For a postmaster whose user lacked the right to join, which the agent's may have. */
export function adoptProcessTree(cgroup: string, root: number): void {
  const path = join(cgroup, 'cgroup.procs');
  if (readIfExists(path)?.split('\n').includes(String(root))) return;
  const adopt = (pid: number): void => {
    try {
      appendFileSync(path, `${pid}\n`);
    } catch (error) {
      if (describeProcess(pid)) throw explain(`cannot move Postgres into ${cgroup} (--cgroup)`, error);
    }
  };
  adopt(root);
  for (const child of childrenOf(root)) adopt(child.pid);
}

/** The recent use of memory that the kernel cannot reclaim. */
export class MemorySamples {
  readonly #path: string;
  readonly #samples: number[] = [];
  #latestAt = performance.now();

  constructor(cgroup: string) {
    this.#path = join(cgroup, 'memory.stat');
  }

  take(): void {
    const stat = readFileSync(this.#path, 'utf8');
    const figure = (name: string): number => Number(new RegExp(`^${name} (\\d+)$`, 'm').exec(stat)?.[1]);
    const bytes = figure('active_anon') + figure('inactive_anon');
    if (Number.isNaN(bytes)) throw new Error(`${this.#path} lacks active_anon or inactive_anon`);
    if (this.#samples.push(bytes) > SAMPLES_AVERAGED) this.#samples.shift();
    this.#latestAt = performance.now();
  }

  usage(): Usage {
    if (performance.now() - this.#latestAt > STALE_MS) {
      throw new Error(`there has been no sample of ${this.#path} for over ${STALE_MS / 1000} s`);
    }
    const samples = this.#samples.length;
    return { samples, bytes: this.#samples.reduce((sum, bytes) => sum + bytes, 0) / Math.max(1, samples) };
  }
}
