import { setTimeout as sleep } from 'node:timers/promises';

/** Asks until the answer is truthy, and gives it. An error counts as "not yet". */
export async function waitUntil<T>(
  what: string,
  ask: () => T | Promise<T>,
  timeoutMs = 60_000,
): Promise<NonNullable<T>> {
  const giveUpAt = performance.now() + timeoutMs;
  for (let delayMs = 2; ; delayMs = Math.min(delayMs * 1.5, 50)) {
    let cause;
    try {
      const answer = await ask();
      if (answer) return answer;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > giveUpAt) throw new Error(`gave up waiting until ${what}`, { cause });
    await sleep(delayMs);
  }
}
