/** Events worth counting, with their labels. Plain numbers, so that the Prometheus library loads only for a scrape. */
export const COUNTERS = {
  compute_ctl_cplane_requests_total: { help: 'Requests to the control plane', labels: ['rpc', 'http_status'] },
  compute_ctl_db_migration_failed_total: { help: 'Catalog migrations that failed', labels: ['migration_id'] },
  compute_ctl_remote_ext_requests_total: {
    help: 'Requests to the extension store',
    labels: ['http_status', 'filename'],
  },
  compute_ctl_lfc_prewarms_total: { help: 'File cache prewarms begun', labels: [] },
  compute_ctl_lfc_prewarm_errors_total: { help: 'File cache prewarms that failed', labels: [] },
  compute_ctl_lfc_offloads_total: { help: 'File cache offloads begun', labels: [] },
  compute_ctl_lfc_offload_errors_total: { help: 'File cache offloads that failed', labels: [] },
  pg_cctl_pagestream_request_errors_total: {
    help: 'Requests to /refresh_configuration, which the neon extension sends when a pageserver fails it',
    labels: [],
  },
  compute_agent_companion_failures_total: { help: 'Failures of a companion', labels: ['companion'] },
  compute_agent_log_export_dropped_total: { help: 'Log records dropped because the export queue was full', labels: [] },
  compute_agent_reconfigurations_total: { help: 'Reconfigurations by outcome', labels: ['outcome'] },
  compute_agent_idle_stops_total: {
    help: 'Requests to suspend, or to terminate if idle, by outcome',
    labels: ['outcome'],
  },
  compute_agent_resumes_total: { help: 'Starts of a suspended compute by outcome', labels: ['outcome'] },
} as const;

export type CounterName = keyof typeof COUNTERS;
type Labels<Name extends CounterName> = Record<(typeof COUNTERS)[Name]['labels'][number], string>;

export interface Count {
  name: CounterName;
  labels: Record<string, string>;
  value: number;
}

const counts = new Map<string, Count>();

export function count<Name extends CounterName>(name: Name, labels: Labels<Name>): void {
  const key = JSON.stringify([name, labels]);
  counts.set(key, { name, labels, value: (counts.get(key)?.value ?? 0) + 1 });
}

export function allCounts(): Count[] {
  return [...counts.values()];
}
