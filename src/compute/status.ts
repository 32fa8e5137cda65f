import type { ActivityMonitor } from '../activity/monitor.ts';
import type { Status } from '../api/status.ts';
import { formatLsn } from '../spec/lsn.ts';
import type { Mode } from '../spec/spec.ts';
import type { TransferProgress } from '../storage/progress.ts';
import type { FirstStart } from './first-start.ts';
import type { StateMachine } from './states.ts';

export interface StatusSources {
  firstStart: FirstStart;
  state: StateMachine;
  monitor: ActivityMonitor;
  progress: TransferProgress;
}

/** The answer of `/status`. */
export function describeCompute({
  firstStart: { startTime, spec, server },
  state,
  monitor,
  progress,
}: StatusSources): Status {
  const neon = spec?.storage.kind === 'neon' ? spec.storage : undefined;
  const { lease, replication, restored_to, mode, warnings } = server?.mode.status(monitor.recovery) ?? {};
  return {
    start_time: startTime,
    tenant: neon?.tenantId ?? null,
    timeline: neon?.timelineId ?? null,
    mode: mode ?? (spec ? asWritten(spec.mode) : null),
    status: state.current,
    last_active: monitor.lastActive,
    error: state.error,
    pending_restart: monitor.pendingRestart,
    unapplied_settings: server?.configuration.fallback?.differences ?? [],
    warnings: [...(server?.configuration.warnings ?? []), ...(warnings ?? [])],
    restored_to: restored_to ?? null,
    lease: lease ?? null,
    replication: replication ?? null,
    progress: progress.current(),
  };
}

function asWritten(mode: Mode): Status['mode'] {
  if (mode.kind === 'static') return { Static: formatLsn(mode.lsn) };
  return mode.kind === 'primary' ? 'Primary' : 'Replica';
}
