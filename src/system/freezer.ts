import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { explain } from './errors.ts';
import { signalProcess } from './processes.ts';
import { until } from './time.ts';

/** Each line names the processes that are stopped. Its input ends when the agent does, however the agent ends. */
const THAW_AT_END_OF_INPUT = 'while read -r line; do pids=$line; done; [ -z "$pids" ] || kill -s CONT $pids';

/** Holds processes still with SIGSTOP. A shell stands by to let them go on, should the agent be killed meanwhile. */
export class Freezer {
  readonly #guard: Writable;
  readonly #frozen = new Set<number>();

  private constructor(guard: Writable) {
    this.#guard = guard;
  }

  static async open(): Promise<Freezer> {
    const shell = spawn('/bin/sh', ['-c', THAW_AT_END_OF_INPUT], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
      cwd: '/',
      env: {},
    });
    await once(shell, 'spawn').catch((error: unknown) => {
      throw explain('cannot run /bin/sh', error);
    });
    // A failed write is reported to the writer.
    return new Freezer(shell.stdin.on('error', () => undefined));
  }

  /** Resolves once each has stopped or ended. A signal sent to it then is the first thing that it sees on going on. */
  async freeze(pids: readonly number[], signal: AbortSignal): Promise<void> {
    await new Promise<void>((resolve, reject) => {
      this.#guard.write(`${[...this.#frozen, ...pids].join(' ')}\n`, (error) => (error ? reject(error) : resolve()));
    });
    signal.throwIfAborted();
    for (const pid of pids) {
      this.#frozen.add(pid);
      signalProcess(pid, 'SIGSTOP');
    }
    await until(() => pids.every(isStill), signal);
  }

  thaw(): void {
    for (const pid of this.#frozen) signalProcess(pid, 'SIGCONT');
    this.#frozen.clear();
    this.#guard.write('\n');
  }

  close(): void {
    this.thaw();
    this.#guard.end();
  }
}

function isStill(pid: number): boolean {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    return 'TtZX'.includes(stat.charAt(stat.lastIndexOf(')') + 2));
  } catch {
    return !signalProcess(pid, 0);
  }
}
