import { existsSync, lstatSync, readdirSync } from 'node:fs';
import { findProgram, runProgram } from '../system/programs.ts';
import { log } from '../telemetry/log.ts';
import type { Companion, CompanionHost } from './companion.ts';
import { reportFailure } from './failures.ts';

/** For all dumps together. */
const TIME_LIMIT_MS = 25_000;
/** Arguments are left out, since they would show the text of statements. */
const GDB_ARGS = ['--batch', '--nx', '-iex', 'set print frame-arguments none', '-ex', 'backtrace 100'];

/** Logs where Postgres crashed: the machine, and the dump with it, may be gone a moment later. */
export class CoreDumps implements Companion {
  readonly #host: CompanionHost;

  constructor(host: CompanionHost) {
    this.#host = host;
  }

  /** Node cannot change a limit, so a shell does, and then becomes Postgres. */
  wrapper(): string[] {
    return ['/bin/sh', '-c', 'ulimit -S -c unlimited 2>/dev/null; exec "$@"', 'sh'];
  }

  async stop(): Promise<void> {
    const giveUpAt = performance.now() + TIME_LIMIT_MS;
    for (const core of this.#newestFirst()) {
      log.warn({ core }, `found the core dump ${core}`);
      const gdb = findProgram('gdb');
      const msLeft = Math.round(giveUpAt - performance.now());
      if (!gdb || msLeft <= 0) continue;
      await this.#logBacktrace(gdb, core, msLeft).catch((error: unknown) => reportFailure('core_dumps', error));
    }
  }

  #newestFirst(): string[] {
    const { dataDir } = this.#host;
    return (existsSync(dataDir.path) ? readdirSync(dataDir.path) : [])
      .filter((name) => /^core($|\.)/.test(name))
      .map((name) => ({ path: dataDir.file(name), stats: lstatSync(dataDir.file(name)) }))
      .filter(({ stats }) => stats.isFile())
      .sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)
      .map(({ path }) => path);
  }

  async #logBacktrace(gdb: string, core: string, timeoutMs: number): Promise<void> {
    const { installation, dataDir } = this.#host;
    const args = [...GDB_ARGS, installation.postgres, core];
    // A bare environment also keeps gdb from asking a debuginfod server for symbols.
    const launch = { program: gdb, args, user: dataDir.owner, env: { PATH: process.env.PATH } };
    const { code, stdout, stderr } = await runProgram(launch, timeoutMs);
    if (code !== 0) throw new Error(`gdb cannot read ${core}: ${stderr.trim().slice(-1000)}`);
    log.warn({ core }, `backtrace of the core dump ${core}:\n${stdout.trim()}`);
  }
}
