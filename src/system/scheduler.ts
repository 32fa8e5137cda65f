import { messageOf } from './errors.ts';
import { onAbort } from './time.ts';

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
    return this.#schedule(name, () => expression, job);
  }

  /** Runs the job `seconds` from now, and again that long after each run. */
  every(name: string, seconds: number, job: Job): () => void {
    return this.#schedule(name, () => new Date(Date.now() + seconds * 1000), job);
  }

  stop(): void {
    this.#stopped.abort(new Error('the agent is stopping'));
  }

  #schedule(name: string, nextTime: () => string | Date, job: Job): () => void {
    const ended = new AbortController();
    const release = onAbort(this.#stopped.signal, () => ended.abort(this.#stopped.signal.reason));
    const report = (error: unknown): void => {
      if (!ended.signal.aborted) this.#reportFailure(name, messageOf(error));
    };
    const run = async (): Promise<void> => {
      const { CronJob } = await import('cron');
      while (!ended.signal.aborted) {
        await new Promise<void>((due) => {
          const finish = (): void => {
            void timer.stop();
            forget();
            due();
          };
          const timer = CronJob.from({ cronTime: nextTime(), onTick: () => queueMicrotask(finish), start: true });
          const forget = onAbort(ended.signal, () => queueMicrotask(finish));
        });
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
