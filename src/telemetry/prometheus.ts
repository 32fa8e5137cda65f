import { Counter, Gauge, Registry } from 'prom-client';
import { allCounts, COUNTERS } from './counters.ts';

/** Figures that are read at each scrape. As in `COUNTERS`, a name that ends in `_total` is a counter's. */
export const FIGURES = {
  compute_ctl_up: { help: 'Always 1, labelled with the state', labels: ['build_tag', 'status'] },
  compute_pg_current_downtime_ms: { help: 'How long Postgres has failed its checks, or 0', labels: [] },
  compute_pg_downtime_ms_total: { help: 'How long Postgres has failed its checks in all', labels: [] },
  compute_installed_extensions: {
    help: 'Databases that have the extension',
    labels: ['extension_name', 'version', 'owned_by_superuser'],
  },
  compute_audit_log_dir_size: { help: 'Bytes in audit files', labels: [] },
  compute_agent_audit_unsent_bytes: { help: 'Bytes in audit files that the collector does not have', labels: [] },
  compute_agent_start_seconds: { help: 'From getting the spec to running', labels: [] },
  compute_agent_start_phase_seconds: { help: 'The time that each phase of the start took', labels: ['phase'] },
  compute_agent_last_apply_seconds: { help: 'The time that applying the latest spec took', labels: [] },
  compute_agent_last_active_timestamp_seconds: { help: 'When the compute was last in use', labels: [] },
  compute_agent_idle_seconds: { help: 'How long the compute has been idle', labels: [] },
  compute_agent_suspendable: { help: '1 if the compute may be suspended, else 0', labels: [] },
  compute_agent_pending_restart_settings: { help: 'Settings that wait for a restart', labels: [] },
  compute_agent_lease_state: { help: 'Always 1, labelled with the state of the LSN lease', labels: ['state'] },
  compute_agent_lease_expiry_timestamp_seconds: { help: 'When the LSN lease ends', labels: [] },
  compute_agent_replication_state: { help: 'Always 1, labelled with the state of replication', labels: ['state'] },
  compute_agent_replication_lag_bytes: { help: 'How far replay is behind its source', labels: [] },
  compute_agent_tls_expiry_timestamp_seconds: { help: 'When the TLS certificate in use expires', labels: [] },
  process_resident_memory_bytes: { help: "The agent's resident memory", labels: [] },
  process_cpu_seconds_total: { help: "The agent's processor time", labels: [] },
} as const;

export interface Reading {
  name: keyof typeof FIGURES;
  labels?: Record<string, string>;
  value: number;
}

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** The text of a scrape. A figure without a reading is left out; a counter without labels starts at 0. */
export function renderMetrics(readings: Reading[]): Promise<string> {
  const registry = new Registry();
  const samples = [...readings, ...allCounts()];
  for (const [name, { help, labels }] of Object.entries({ ...FIGURES, ...COUNTERS })) {
    const own = samples.filter((sample) => sample.name === name);
    if (own.length === 0 && !(name in COUNTERS)) continue;
    const definition = { name, help, labelNames: [...labels] as string[], registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(definition) : new Gauge(definition);
    for (const sample of own) metric.inc(sample.labels ?? {}, sample.value);
  }
  return registry.metrics();
}
