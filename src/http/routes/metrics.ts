import { closeSync, openSync } from 'node:fs';
import type { Compute } from '../../compute/compute.ts';
import { explain } from '../../system/errors.ts';
import { readBody, sendRequest } from '../../system/http-request.ts';
import { withDeadline } from '../../system/time.ts';
import type { Reading } from '../../telemetry/prometheus.ts';
import { START_PHASES } from '../../telemetry/start-metrics.ts';
import { type Reply, type Route, route } from '../route.ts';

const COMMUNICATOR_SOCKET = 'neon-communicator.socket';
const FORWARD_TIMEOUT_MS = 5000;
const LARGEST_ANSWER = 16 << 20;

export const metricsRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/metrics',
    access: 'public',
    summary: "The agent's Prometheus metrics",
    answers: { 200: 'text/plain' },
    async handle({ compute }) {
      const { METRICS_CONTENT_TYPE, renderMetrics } = await import('../../telemetry/prometheus.ts');
      const ofCompanions = await compute.companions.readings();
      const content = await renderMetrics([...readingsOf(compute), ...ofCompanions]);
      return { status: 200, contentType: METRICS_CONTENT_TYPE, content };
    },
  }),
  route({
    method: 'GET',
    path: '/autoscaling_metrics',
    access: 'public',
    summary: "The neon extension's metrics for the autoscaler",
    answers: { 200: 'text/plain' },
    handle: ({ compute, hungUp }) =>
      withDeadline('the request', FORWARD_TIMEOUT_MS, hungUp(), (signal) =>
        askCommunicator(compute.dataDir.path, signal),
      ).catch((error: unknown) => {
        throw explain(`cannot ask the neon extension on ${COMMUNICATOR_SOCKET}`, error);
      }),
  }),
];

function readingsOf(compute: Compute): Reading[] {
  const { status, last_active, pending_restart, lease, replication } = compute.status();
  const activity = compute.activity();
  const { currentMs, totalMs } = compute.downtime();
  const { user, system } = process.cpuUsage();
  const seconds = (ms: number | undefined): number | undefined => (ms === undefined ? ms : Math.round(ms) / 1000);
  const epoch = (time: string | null | undefined): number | undefined => seconds(time ? Date.parse(time) : undefined);
  const known = (name: Reading['name'], value: number | null | undefined, labels?: Reading['labels']): Reading[] =>
    typeof value === 'number' ? [{ name, value, labels }] : [];
  return [
    known('compute_ctl_up', 1, { build_tag: compute.companions.host.options.buildTag, status }),
    known('compute_pg_current_downtime_ms', Math.round(currentMs)),
    known('compute_pg_downtime_ms_total', Math.round(totalMs)),
    known('compute_agent_start_seconds', seconds(compute.metrics.get('total_startup_ms') || undefined)),
    ...START_PHASES.map((phase) =>
      known('compute_agent_start_phase_seconds', seconds(compute.metrics.get(phase)), {
        phase: phase.replace(/_ms$/, ''),
      }),
    ),
    known('compute_agent_last_apply_seconds', seconds(compute.lastApplyMs)),
    known('compute_agent_last_active_timestamp_seconds', epoch(last_active)),
    known('compute_agent_idle_seconds', activity.idle_seconds),
    known('compute_agent_suspendable', Number(activity.suspendable)),
    known('compute_agent_pending_restart_settings', pending_restart.length),
    lease ? known('compute_agent_lease_state', 1, { state: lease.state }) : [],
    known('compute_agent_lease_expiry_timestamp_seconds', epoch(lease?.valid_until)),
    replication ? known('compute_agent_replication_state', 1, { state: replication.state }) : [],
    known('compute_agent_replication_lag_bytes', replication?.lag_bytes),
    known('process_resident_memory_bytes', process.memoryUsage.rss()),
    known('process_cpu_seconds_total', seconds((user + system) / 1000)),
  ].flat();
}

/** A socket's path has room for only 107 bytes, so it is reached through a descriptor of its directory. */
async function askCommunicator(dataDirectory: string, signal: AbortSignal): Promise<Reply> {
  const directory = openSync(dataDirectory, 'r');
  try {
    const socketPath = `/proc/self/fd/${directory}/${COMMUNICATOR_SOCKET}`;
    const url = new URL('http://localhost/autoscaling_metrics');
    const response = await sendRequest({ url, socketPath, idleTimeoutMs: 0, signal });
    const contentType = response.headers['content-type'] ?? 'text/plain';
    return { status: response.statusCode ?? 500, contentType, content: await readBody(response, LARGEST_ANSWER) };
  } finally {
    closeSync(directory);
  }
}
