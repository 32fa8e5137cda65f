import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ClientProgramError } from '../../storage/bootstrap/import/client-programs.ts';
import { messageOf } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { Bucket, type S3Prefix } from './bucket.ts';
import { type JobSpec, parseJobSpec } from './job-spec.ts';

const LAST_STATUS_TIMEOUT_MS = 20_000;

export interface CommonFlags {
  workingDirectory: string;
  pgBinDir: string;
  pgLibDir: string;
  s3Prefix?: S3Prefix;
}

export type Work = (job: Job) => Promise<void>;

/** The status file has only the step's name, in the words that Neon's control plane knows. The log has the reason. */
class StepError extends Error {
  readonly step: string;

  constructor(step: string, cause: unknown) {
    super(`${step}: ${messageOf(cause)}`, { cause });
    this.step = step;
  }
}

export async function step<T>(name: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw new StepError(name, error);
  }
}

/** One run of either subcommand. */
export class Job {
  readonly flags: CommonFlags;
  readonly bucket: Bucket | undefined;
  spec: JobSpec | undefined;
  readonly #cancellation = new AbortController();
  #onInterrupt: (() => void) | undefined;

  constructor(flags: CommonFlags) {
    this.flags = flags;
    this.bucket = flags.s3Prefix && new Bucket(flags.s3Prefix);
    const cancel = (name: string): void => this.#cancellation.abort(new Error(`cancelled by ${name}`));
    process.on('SIGTERM', cancel).on('SIGINT', (name) => (this.#onInterrupt ?? cancel)(name));
  }

  get signal(): AbortSignal {
    return this.#cancellation.signal;
  }

  /** The next Ctrl-C resolves this, and does not cancel the job. */
  async interruption(): Promise<void> {
    await new Promise<void>((resolve) => (this.#onInterrupt = resolve));
    this.#onInterrupt = undefined;
  }

  /** Writes `status/NAME` in the bucket, if there is one, and in the working directory. */
  async report(name: string, status: object, signal: AbortSignal): Promise<void> {
    const { bucket } = this;
    if (!bucket) return;
    const body = JSON.stringify(status);
    await step('sync status directory to destination', () => bucket.upload(`status/${name}`, { body }, signal));
    try {
      mkdirSync(join(this.flags.workingDirectory, 'status'), { recursive: true });
      writeFileSync(join(this.flags.workingDirectory, 'status', name), body);
    } catch (error) {
      log.warn(`cannot keep a copy of the status: ${messageOf(error)}`);
    }
  }
}

/** With a bucket, a failure is told through the status file, and only a failure to write that is thrown. */
export async function runJob(command: string, flags: CommonFlags, work: Work): Promise<void> {
  const job = new Job(flags);
  let status: object = { command, done: true };
  try {
    await begin(job);
    await work(job);
    log.info(`${command} is done`);
  } catch (error) {
    if (!job.bucket) throw error;
    log.error(messageOf(error));
    status = { command, done: false, error: summaryOf(error) };
  }
  await job.report('fast_import', status, AbortSignal.timeout(LAST_STATUS_TIMEOUT_MS));
}

async function begin(job: Job): Promise<void> {
  const { bucket, flags, signal } = job;
  if (bucket) {
    const text = await step('get spec from s3', () => bucket.download('spec.json', signal));
    job.spec = await step('parse spec as json', () => parseJobSpec(text.toString()));
  }
  await step('create working directory', () => mkdirSync(flags.workingDirectory, { recursive: true }));
  if (readdirSync(flags.workingDirectory).length > 0) throw new Error('working directory is not empty');
}

function summaryOf(error: unknown): string {
  if (error instanceof ClientProgramError) return `${error.program} failed`;
  return error instanceof StepError ? error.step : maskSecrets(messageOf(error));
}
