import type { Activity } from '../../api/activity.ts';
import { describeCause } from '../../api/causes.ts';
import type { Replication, RestoredTo } from '../../api/replication.ts';
import { isServing } from '../../api/serving.ts';
import type { Lease, StartMetricsBody, State, Status, UnappliedSetting } from '../../api/status.ts';
import { START_PHASES, type StartPhase } from '../../telemetry/start-metrics.ts';
import { formatBytes, formatDuration, formatProgress } from './figures.ts';
import { type Paint, printable, type Style } from './paint.ts';

export interface Overview {
  status: Status;
  activity: Activity;
  start: StartMetricsBody;
}

type Row = [label: string, value: string | null | false, style?: Style];

const LABEL_WIDTH = 'Pending restart  '.length;
const BAR_WIDTH = 40;
const STATE_STYLES: Partial<Record<State, Style>> = { running: 'green', failed: 'red' };
const PHASE_LABELS: Record<StartPhase, string> = {
  prepare_ms: 'prepare',
  initdb_ms: 'initdb',
  import_ms: 'import',
  sync_sk_check_ms: 'ask safekeepers',
  sync_safekeepers_ms: 'sync safekeepers',
  basebackup_ms: 'base backup',
  companions_ms: 'companions',
  write_config_ms: 'write settings',
  start_postgres_ms: 'start Postgres',
  recovery_ms: 'recovery',
  config_ms: 'apply the spec',
};

export function renderStatus({ status, activity, start }: Overview, paint: Paint, now: number): string {
  const { lease, replication, progress, pending_restart: pending } = status;
  const isSuspended = status.status === 'suspended';
  const rows: Row[] = [
    [
      'State',
      status.status + (isSuspended ? ' (run "compute-agent resume")' : ''),
      STATE_STYLES[status.status] ?? 'yellow',
    ],
    ['Error', status.error, 'red'],
    ['Warnings', status.warnings.join('\n'), 'yellow'],
    ['Mode', typeof status.mode === 'string' ? status.mode : status.mode && `Static at ${status.mode.Static}`],
    ['Tenant', status.tenant],
    ['Timeline', status.timeline],
    ['Agent started', relativeTime(status.start_time, now)],
    ['Base backup', status.status === 'init' && progress !== null && formatProgress(progress)],
    ['Restored to', status.restored_to && describeRestore(status.restored_to)],
    ['Awake', isServing(status.status) && whyAwake(activity), activity.sees_postgres ? undefined : 'red'],
    ['Last active', (isServing(status.status) || isSuspended) && describeLastActive(activity, now)],
    ...(lease ? [leaseRow(lease, now)] : []),
    ...(replication ? [replicationRow(replication)] : []),
    ['Pending restart', pending.length > 0 && `${pending.join(', ')} (run "compute-agent restart")`, 'yellow'],
    ['Not applied', status.unapplied_settings.map(describeUnapplied).join('\n'), 'red'],
    ['Last start', start.total_startup_ms > 0 && formatDuration(start.total_startup_ms)],
  ];
  const lines = rows.flatMap(([label, value, style]) => {
    if (!value) return [];
    const text = printable(value).replaceAll('\n', `\n${' '.repeat(LABEL_WIDTH)}`);
    return paint('bold', label.padEnd(LABEL_WIDTH)) + (style ? paint(style, text) : text);
  });
  return [...lines, ...(start.total_startup_ms > 0 ? phaseBars(start, paint) : [])].join('\n');
}

function describeLastActive(activity: Activity, now: number): string {
  const { last_active: lastActive, last_active_cause: cause } = activity;
  const why = cause ? `: ${describeCause(cause)}` : '';
  return lastActive === null ? 'never' : relativeTime(lastActive, now) + why;
}

function whyAwake(activity: Activity): string {
  const { keeping_awake: causes, idle_seconds: idleSeconds, suspend_timeout_seconds: timeout } = activity;
  if (!activity.sees_postgres) return 'the monitor cannot see Postgres, so the compute is not suspendable';
  if (causes.length > 0) return [...new Set(causes.map(describeCause))].join('\n');
  const idle = `idle for ${wholeSeconds(idleSeconds ?? 0)}`;
  if (activity.suspendable) return `${idle}; suspendable now`;
  if (timeout === null || timeout === -1) return `${idle}; the spec never suspends it`;
  return `${idle}; suspendable in ${wholeSeconds(timeout - (idleSeconds ?? 0))}`;
}

function describeUnapplied({ name, wanted, applied }: UnappliedSetting): string {
  return `${name} is ${applied ?? 'the default'}, not ${wanted ?? 'the default'}`;
}

function describeRestore({ lsn, timeline, last_commit_time: time }: RestoredTo): string {
  return `${lsn} on timeline ${timeline}${time === null ? '' : `; last commit at ${time}`}`;
}

function leaseRow({ state, valid_until: until }: Lease, now: number): Row {
  const expiry = until === null ? '' : `, ${Date.parse(until) > now ? 'ends' : 'ended'} ${relativeTime(until, now)}`;
  return ['Lease', state + expiry, state === 'refused' || state === 'expired' ? 'red' : undefined];
}

function replicationRow({ state, replay_lsn: lsn, lag_bytes: lag, error }: Replication): Row {
  const facts = [state, lsn !== null && `replayed to ${lsn}`, lag !== null && `${formatBytes(lag)} behind`];
  const text = facts.filter(Boolean).join(', ');
  return error === null ? ['Replication', text] : ['Replication', `${text}\n${error}`, 'red'];
}

/** Each bar begins where the one before it ended. */
function phaseBars(start: StartMetricsBody, paint: Paint): string[] {
  const phases = START_PHASES.filter((phase) => start[phase] > 0);
  const total = phases.reduce((sum, phase) => sum + start[phase], 0);
  const column = (ms: number): number => Math.round((ms / total) * BAR_WIDTH);
  let elapsed = 0;
  return phases.map((phase) => {
    const from = column(elapsed);
    elapsed += start[phase];
    const bar = '█'.repeat(column(elapsed) - from) || '▏';
    const figure = `${start[phase]} ms`.padStart(9);
    return `  ${PHASE_LABELS[phase].padEnd(17)}${figure}  ${' '.repeat(from)}${paint('cyan', bar)}`;
  });
}

function relativeTime(time: string, now: number): string {
  const seconds = (Date.parse(time) - now) / 1000;
  return seconds >= 1 ? `in ${wholeSeconds(seconds)}` : `${wholeSeconds(-seconds)} ago`;
}

function wholeSeconds(seconds: number): string {
  return seconds < 1 ? '0 s' : formatDuration(Math.round(seconds) * 1000);
}
