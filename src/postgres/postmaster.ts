import { watch } from 'node:fs';
import { messageOf } from '../system/errors.ts';
import { describeProcess, signalProcess } from '../system/processes.ts';
import { type Child, spawnProgram, withSupplementaryGroups } from '../system/programs.ts';
import { abortable, nextTurn, settlesWithin } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { collectedLogOfNextRun } from './collected-log.ts';
import type { DataDir } from './data-dir.ts';
import { postgresEnvironment } from './environment.ts';
import type { Installation } from './installation.ts';
import { type LogRecord, LogRecordJoiner, reasonIn } from './log-records.ts';
import { PID_FILE, type PidFile, readPidFile } from './pid-file.ts';
import { shutDown } from './shutdown.ts';
import { findStartupProcess, type StartupProcess } from './startup-process.ts';

const LOG_LEVELS: Record<string, 'debug' | 'warn' | 'error' | undefined> = {
  DEBUG: 'debug',
  WARNING: 'warn',
  ERROR: 'warn',
  FATAL: 'error',
  PANIC: 'error',
};
const RECORDS_KEPT_FOR_A_REASON = 8;
const WATCH_RECOVERY_EVERY_MS = 250;
const CLIENT_TURNED_AWAY = /the database system is (starting up|not yet accepting|not accepting|shutting down)/;

export interface PostmasterOptions {
  installation: Installation;
  dataDir: DataDir;
  /** Added to the command line, where they outrank every configuration file. Never a secret. */
  args?: string[];
  environment?: Record<string, string | undefined>;
  /** A command that ends by running its arguments, such as one that first joins a cgroup. */
  wrapper?: string[];
  onLog?: (record: LogRecord) => void;
}

export interface PostmasterExit {
  /** The code for the agent to exit with: the postmaster's own, or 1 after a signal. */
  code: number;
  description: string;
}

/** A running `postgres`, as the agent's child. */
export class Postmaster {
  readonly exited: Promise<PostmasterExit>;
  readonly #dataDir: DataDir;
  readonly #child: Child;
  readonly #recentRecords: LogRecord[] = [];

  readonly #readCollectedLog: () => LogRecord[];
  #pid: number | undefined;
  #exit: PostmasterExit | undefined;
  #stopping: Promise<PostmasterExit> | undefined;

  constructor({ installation, dataDir, args = [], environment, wrapper = [], onLog }: PostmasterOptions) {
    this.#dataDir = dataDir;
    this.#readCollectedLog = collectedLogOfNextRun(dataDir);
    const [program = '', ...command] = [...wrapper, installation.postgres, '-D', dataDir.path, ...args];
    const launch = { program, args: command, user: dataDir.owner, env: postgresEnvironment(environment) };
    this.#child = spawnProgram(withSupplementaryGroups(launch));
    this.#pid = this.#child.pid;

    const joiners = [this.#child.stdout, this.#child.stderr].map((stream) => {
      const joiner = new LogRecordJoiner((record) => {
        this.#noteRecord(record);
        onLog?.(record);
      });
      // Other events go first: at the start they lead to the agent's first connections, which then need not wait.
      stream.setEncoding('utf8').on('data', (text: string) => setImmediate(() => joiner.push(text)));
      return joiner;
    });
    this.exited = this.#waitForExit().then((exit) => {
      for (const joiner of joiners) joiner.end();
      return (this.#exit = exit);
    });
  }

  /** Whether it ended by itself, as opposed to being stopped or still running. */
  get hasExited(): boolean {
    return this.#exit !== undefined && !this.wasAskedToStop;
  }

  /** Undefined once it has exited. */
  get pid(): number | undefined {
    return this.#exit ? undefined : this.#pid;
  }

  get wasAskedToStop(): boolean {
    return this.#stopping !== undefined;
  }

  /**
   * Resolves once Postgres accepts connections. Fails with Postgres's own reason if it exits, or when `timeoutMs` pass
   * without progress: cutting a long recovery short would only make the next start repeat it.
   */
  async ready(timeoutMs: number, signal: AbortSignal): Promise<PidFile> {
    let check = (): void => undefined;
    const isReady = new Promise<PidFile>((resolve) => {
      check = () => {
        const pidFile = this.#readOwnPidFile();
        if (pidFile?.status === 'ready') resolve(pidFile);
      };
    });
    const stopWatching = watchFile(this.#dataDir, PID_FILE, check);
    const failure = this.exited.then(({ description }) => {
      throw new Error(`Postgres ${description} before it was ready: ${this.lastWords()}`);
    });
    try {
      check();
      const outcome = abortable(Promise.race([isReady, failure]), signal);
      await this.#watchRecovery(outcome, timeoutMs);
      return await outcome;
    } finally {
      stopWatching();
    }
  }

  /** Asks Postgres to read its configuration files again. */
  reload(): void {
    if (!this.#exit && this.#pid) signalProcess(this.#pid, 'SIGHUP');
  }

  /** A fast shutdown, made harsher each time that `patienceMs` pass. Calling it again joins the first call. */
  stop(patienceMs: number): Promise<PostmasterExit> {
    const pid = this.#pid;
    const hasEnded = this.#child.exitCode !== null || this.#child.signalCode !== null;
    this.#stopping ??= (hasEnded || !pid ? Promise.resolve() : shutDown(pid, patienceMs, this.exited)).then(
      async () => {
        // Not even SIGKILL ends a process that is stuck on a dead disk.
        if (await settlesWithin(patienceMs, this.exited)) return this.exited;
        return { code: 1, description: 'did not end, even when killed' };
      },
    );
    return this.#stopping;
  }

  /** Postgres's own account of what went wrong: its latest complaints, else its latest lines. */
  lastWords(): string {
    const isComplaint = ({ severity, text }: LogRecord): boolean =>
      severity !== 'LOG' || /could not|invalid|unrecognized|syntax error|terminated by/.test(text);
    const collected = this.#readCollectedLog().filter(({ text }) => !CLIENT_TURNED_AWAY.test(text));
    const recent = [...this.#recentRecords, ...collected].slice(-RECORDS_KEPT_FOR_A_REASON);
    const complaints = recent.filter(isComplaint);
    const records = complaints.length > 0 ? complaints : recent.slice(-3);
    return records.map((record) => reasonIn(record).slice(0, 1000)).join('; ') || 'it logged nothing';
  }

  #noteRecord(record: LogRecord): void {
    log[LOG_LEVELS[record.severity ?? ''] ?? 'info']({ source: 'postgres', severity: record.severity }, record.text);

    // Clients that knock too early would crowd out the real reason.
    if (CLIENT_TURNED_AWAY.test(record.text)) return;
    if (this.#recentRecords.push(record) > RECORDS_KEPT_FOR_A_REASON) this.#recentRecords.shift();
  }

  async #waitForExit(): Promise<PostmasterExit> {
    const closed = new Promise((resolve) => this.#child.once('close', resolve));
    const exit = await new Promise<PostmasterExit>((resolve) => {
      this.#child.on('error', (error) => resolve({ code: 1, description: `could not be run (${messageOf(error)})` }));
      this.#child.once('exit', (code, signal) => {
        resolve({ code: code ?? 1, description: signal ? `was killed by ${signal}` : `exited with code ${code ?? 1}` });
      });
    });
    // Its last lines may still be in the pipe, but backends that outlive it keep the pipe open.
    await settlesWithin(200, closed);
    await nextTurn();
    return exit;
  }

  /** A file left by a crash also says `ready`. The postmaster is our child, or the child of a wrapper script. */
  #readOwnPidFile(): PidFile | undefined {
    const pidFile = readPidFile(this.#dataDir);
    if (!pidFile || !this.#child.pid) return undefined;
    if (pidFile.pid !== this.#child.pid && describeProcess(pidFile.pid)?.parentPid !== this.#child.pid)
      return undefined;
    this.#pid = pidFile.pid;
    return pidFile;
  }

  /** Throws if recovery stands still or begins again before `outcome` settles. */
  async #watchRecovery(outcome: Promise<unknown>, patienceMs: number): Promise<void> {
    let latest: StartupProcess | undefined;
    let movedAt = performance.now();
    while (!(await settlesWithin(Math.min(WATCH_RECOVERY_EVERY_MS, patienceMs), outcome))) {
      const startup = findStartupProcess(this.#pid ?? 0, this.#dataDir) ?? latest;
      // After a panic, such as on a full disk, the postmaster may try again for ever without exiting.
      if (latest && startup?.pid !== latest.pid)
        throw new Error(`Postgres crashed before it was ready: ${this.lastWords()}`);
      if (latest && startup?.position !== latest.position) movedAt = performance.now();
      latest = startup;
      if (performance.now() - movedAt < patienceMs) continue;
      throw new Error(`Postgres was not ready after ${patienceMs / 1000} s (--pg-init-timeout): ${this.lastWords()}`);
    }
  }
}

/** The timer covers file systems that send no events, and a machine that has run out of watches. */
function watchFile(dataDir: DataDir, name: string, onChange: () => void): () => void {
  const timer = setInterval(onChange, 50);
  let watcher: ReturnType<typeof watch> | undefined;
  try {
    watcher = watch(dataDir.path, (_, changed) => {
      if (changed === name) onChange();
    }).on('error', () => undefined);
  } catch (error) {
    log.debug(`cannot watch the data directory: ${messageOf(error)}`);
  }
  return () => {
    clearInterval(timer);
    watcher?.close();
  };
}
