import { PermanentError } from './errors.ts';

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export class TimeoutError extends Error {
  static after(what: string, ms: number): TimeoutError {
    return new TimeoutError(`${what} timed out after ${ms / 1000} s`);
  }
}

/** Calls `listener` when the signal aborts, or now if it has. Returns a function that cancels the call. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (signal?.aborted) listener();
  else signal?.addEventListener('abort', listener, { once: true });
  return () => signal?.removeEventListener('abort', listener);
}

/** Stops waiting when the signal aborts. The work itself goes on, so use it only where that is harmless. */
export async function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  let release = (): void => undefined;
  const aborted = new Promise<never>((_, reject) => {
    release = onAbort(signal, () => reject(signal?.reason as Error));
  });
  try {
    return await Promise.race([work, aborted]);
  } finally {
    release();
  }
}

/** Lets the event loop see to what has happened meanwhile. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await abortable(new Promise((resolve) => (timer = setTimeout(resolve, Math.min(ms, LONGEST_TIMER_MS)))), signal);
  } finally {
    clearTimeout(timer);
  }
}

/** Runs `work` with a signal that aborts after `ms`, or with `parent`. `what` completes "… timed out after". */
export async function withDeadline<T>(
  what: string,
  ms: number,
  parent: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const expire = (): void => controller.abort(TimeoutError.after(what, ms));
  const timer = setTimeout(expire, Math.min(ms, LONGEST_TIMER_MS));
  const release = onAbort(parent, () => controller.abort(parent?.reason));
  try {
    return await abortable(work(controller.signal), controller.signal);
  } finally {
    clearTimeout(timer);
    release();
  }
}

/** Whether the promise settled within `ms`. */
export async function settlesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<boolean>((resolve) => (timer = setTimeout(resolve, ms, false)));
  const settled = await Promise.race([Promise.allSettled([work]).then(() => true), late]);
  clearTimeout(timer);
  return settled;
}

/** Asks until the answer is yes: often at first, because most waits are short. */
export async function until(isDone: () => boolean | Promise<boolean>, signal: AbortSignal): Promise<void> {
  for (let delayMs = 1; !(await isDone()); delayMs = Math.min(delayMs * 1.5, 100)) await sleep(delayMs, signal);
}

export interface RetryPolicy {
  retries: number;
  firstDelayMs: number;
  longestDelayMs?: number;
  onRetry?: (error: unknown, delayMs: number) => void;
}

/** Delays grow by half each time. A `PermanentError` or an abort ends the attempts. */
export async function retry<T>(policy: RetryPolicy, signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  for (let failures = 0; ; failures++) {
    signal.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof PermanentError || failures >= policy.retries) throw error;
      const delayMs = Math.min(policy.firstDelayMs * 1.5 ** failures, policy.longestDelayMs ?? 60_000);
      policy.onRetry?.(error, delayMs);
      await sleep(delayMs, signal);
    }
  }
}

/** For time limits that count from the last progress. */
export class StallClock {
  #position: unknown;
  #movedAt = performance.now();

  /** Gives the milliseconds for which the position has been the same. */
  note(position: unknown): number {
    if (position !== this.#position) [this.#position, this.#movedAt] = [position, performance.now()];
    return performance.now() - this.#movedAt;
  }
}
