import type { ActivityMonitor } from '../activity/monitor.ts';
import type { Activity } from '../api/activity.ts';
import type { Server } from './server.ts';

/** The compute was asked to stop if idle, and is not. Nothing has been disturbed. */
export class NotIdleError extends Error {
  readonly activity: Activity;

  constructor(activity: Activity) {
    super('the compute is not suspendable');
    this.activity = activity;
  }
}

export interface IdleStop {
  /** How long the compute must have been idle. Zero asks only that nothing is at work now. */
  timeoutSeconds: number;
  /** Called once the stop can no longer be taken back. */
  onCommit: () => void;
}

/** Stops Postgres if it is idle, and otherwise throws a `NotIdleError`. */
export async function stopIfIdle(
  server: Server,
  monitor: ActivityMonitor,
  { timeoutSeconds, onCommit }: IdleStop,
  signal: AbortSignal,
): Promise<void> {
  await monitor.check(signal);
  const activity = monitor.report(timeoutSeconds, true);
  if (!activity.suspendable) throw new NotIdleError(activity);
  onCommit();
  await server.stop();
}
