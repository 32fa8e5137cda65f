import { messageOf } from './errors.ts';
import { onAbort, sleep } from './time.ts';

export type Job = (signal: AbortSignal) => Promise<void>;

/** Throws with the reason unless the text is a cron expression of five fields, or six with seconds. */
export async function checkCronExpression(expression: string): Promise<void> {
  const { CronTime } = await import('cron');
  new CronTime(expression).sendAt();
}

/** All periodic work. A job never overlaps itself, a failure does not end its schedule, and `stop` ends them all. */
export class Scheduler {
  readonly #stopped = new AbortController();
  readonly #reportFailure: (job: string, reason: string) => void;

  constructor(reportFailure: (job: string, reason: string) => void) {
    this.#reportFailure = reportFailure;
  }

  /** Runs the job at the times that a cron expression names. Returns a function that ends the schedule. */
  cron(name: string, expression: string, job: Job): () => void {
    return this.#schedule(name, (signal) => nextMatch(expression, signal), job);
  }

  /** Runs the job `seconds` from now, and again that long after each run. */
  every(name: string, seconds: number, job: Job): () => void {
    // Not a date for cron: it throws if a stall of the machine has put that date in the past.
    return this.#schedule(name, (signal) => sleep(seconds * 1000, signal), job);
  }

  stop(): void {
    this.#stopped.abort(new Error('the agent is stopping'));
  }

  #schedule(name: string, waitUntilDue: (signal: AbortSignal) => Promise<void>, job: Job): () => void {
    const ended = new AbortController();
    const release = onAbort(this.#stopped.signal, () => ended.abort(this.#stopped.signal.reason));
    const report = (error: unknown): void => {
      if (!ended.signal.aborted) this.#reportFailure(name, messageOf(error));
    };
    const run = async (): Promise<void> => {
      while (!ended.signal.aborted) {
        await waitUntilDue(ended.signal);
        ended.signal.throwIfAborted();
        await job(ended.signal).catch(report);
      }
    };
    run().catch(report);
    return () => {
      release();
      ended.abort(new Error(`${name} is no longer scheduled`));
    };
  }
}

/** Resolves at the next time that the expression names, or when the signal aborts. */
async function nextMatch(expression: string, signal: AbortSignal): Promise<void> {
  const { CronJob } = await import('cron');
  await new Promise<void>((due) => {
    const finish = (): void => {
      void timer.stop();
      forget();
      due();
    };
    const timer = CronJob.from({ cronTime: expression, onTick: () => queueMicrotask(finish), start: true });
    const forget = onAbort(signal, () => queueMicrotask(finish));
  });
}
