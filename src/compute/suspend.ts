import type { ActivityMonitor } from '../activity/monitor.ts';
import type { Activity } from '../api/activity.ts';
import { describeCause } from '../api/causes.ts';
import { count } from '../telemetry/counters.ts';
import type { Server } from './server.ts';

/** The compute was asked to stop if idle, and is not. Nothing has been disturbed. */
export class NotIdleError extends Error {
  readonly activity: Activity;

  constructor(activity: Activity) {
    super(`the compute is not suspendable: ${whyNot(activity)}`);
    this.activity = activity;
  }
}

export interface IdleStop {
  /** How long the compute must have been idle. Zero asks only that nothing is at work now. */
  timeoutSeconds: number;
  /** Called once the stop can no longer be taken back. */
  onCommit: () => void;
}

/** Stops Postgres if it is idle, cutting off no statement or transaction. Otherwise throws a `NotIdleError`. */
export async function stopIfIdle(
  server: Server,
  monitor: ActivityMonitor,
  { timeoutSeconds, onCommit }: IdleStop,
  signal: AbortSignal,
): Promise<void> {
  const { dismissClients } = await import('../activity/dismiss-clients.ts');
  const postmasterPid = server.postmaster?.pid;
  if (postmasterPid === undefined) throw new Error('Postgres is not running');
  const { admin, dataDir } = server;
  const refusal = await dismissClients({ postmasterPid, admin, dataDir, monitor, timeoutSeconds, onCommit }, signal);
  count('compute_agent_idle_stops_total', { outcome: refusal ? 'refused' : 'stopped' });
  if (refusal) throw new NotIdleError(refusal);
  await server.stop();
}

function whyNot(activity: Activity): string {
  const { keeping_awake: causes, idle_seconds: idle, suspend_timeout_seconds: timeout } = activity;
  if (causes.length > 0) return `it is kept awake by ${[...new Set(causes.map(describeCause))].join(', ')}`;
  if (timeout === -1) return 'suspend_timeout_seconds is -1, which means never';
  if (!activity.sees_postgres) return 'the agent cannot see what Postgres is doing';
  if (idle !== null && timeout !== null && idle < timeout) {
    return `it has been idle for ${Math.floor(idle)} s, and suspend_timeout_seconds is ${timeout}`;
  }
  return 'it is being changed, or its clients have only just finished; try again';
}
