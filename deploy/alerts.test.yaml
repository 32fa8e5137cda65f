# For "promtool test rules": each alert is quiet at one time, and fires at another.
rule_files: [alerts.yaml]
tests:
  - input_series: [{ series: 'up{job="compute-agent", instance="a"}', values: 1 0x10 }]
    interval: 1m
    alert_rule_test:
      - { alertname: ComputeAgentDown, eval_time: 2m, exp_alerts: [] }
      - alertname: ComputeAgentDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: a, job: compute-agent, severity: critical }
            exp_annotations:
              summary: The agent on a does not answer.

  - input_series: [{ series: 'compute_ctl_up{status="failed", instance="a"}', values: _ 1 stale }]
    interval: 1m
    alert_rule_test:
      - { alertname: ComputeFailed, eval_time: 0m, exp_alerts: [] }
      - alertname: ComputeFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: { instance: a, status: failed, severity: critical }
            exp_annotations:
              summary: The compute on a failed. The reason is in its log.

  - input_series: [{ series: 'compute_ctl_up{status="init", instance="a"}', values: 1x40 }]
    interval: 1m
    alert_rule_test:
      - { alertname: ComputeStuck, eval_time: 29m, exp_alerts: [] }
      - alertname: ComputeStuck
        eval_time: 31m
        exp_alerts:
          - exp_labels: { instance: a, status: init, severity: warning }
            exp_annotations:
              summary: The compute on a has been in init for 30 minutes.

  - input_series: [{ series: 'compute_pg_current_downtime_ms{instance="a"}', values: 500 60500 }]
    interval: 1m
    alert_rule_test:
      - { alertname: PostgresNotAnswering, eval_time: 0m, exp_alerts: [] }
      - alertname: PostgresNotAnswering
        eval_time: 1m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: Postgres on a has failed the agent's checks for over 30 seconds.

  - input_series: [{ series: 'compute_agent_lease_state{state="refused", instance="a"}', values: 1x5 }]
    interval: 1m
    alert_rule_test:
      - { alertname: LeaseLost, eval_time: 0m, exp_alerts: [] }
      - alertname: LeaseLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { instance: a, state: refused, severity: critical }
            exp_annotations:
              summary: The LSN lease on a is refused, so reads may fail.

  - input_series: [{ series: 'compute_agent_replication_state{state="wal_missing", instance="a"}', values: 1x10 }]
    interval: 1m
    alert_rule_test:
      - { alertname: ReplicaNotFollowing, eval_time: 4m, exp_alerts: [] }
      - alertname: ReplicaNotFollowing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: The replica on a gets no WAL. "compute-agent status" says why.

  - input_series: [{ series: 'compute_agent_replication_lag_bytes{instance="a"}', values: 1e9x15 2e9x15 }]
    interval: 1m
    alert_rule_test:
      - { alertname: ReplicaFarBehind, eval_time: 15m, exp_alerts: [] }
      - alertname: ReplicaFarBehind
        eval_time: 27m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The replica on a is over 1 GiB behind.

  - input_series: [{ series: 'compute_agent_pending_restart_settings{instance="a"}', values: 2x70 }]
    interval: 1m
    alert_rule_test:
      - { alertname: RestartPending, eval_time: 59m, exp_alerts: [] }
      - alertname: RestartPending
        eval_time: 61m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Settings on a wait for "compute-agent restart".

  - input_series: [{ series: 'compute_agent_tls_expiry_timestamp_seconds{instance="a"}', values: 606000x40 }]
    interval: 1m
    alert_rule_test:
      - { alertname: CertificateExpiring, eval_time: 20m, exp_alerts: [] }
      - alertname: CertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: The TLS certificate on a has less than a week left.
