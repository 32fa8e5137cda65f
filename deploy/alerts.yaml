# Prometheus alert rules. They assume that the agents are scraped as job "compute-agent".
groups:
  - name: compute-agent
    rules:
      - alert: ComputeAgentDown
        expr: up{job="compute-agent"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The agent on {{ $labels.instance }} does not answer.

      # A failed agent exits after --linger, so this cannot wait, and it looks back past the exit.
      - alert: ComputeFailed
        expr: max_over_time(compute_ctl_up{status="failed"}[5m]) == 1
        labels: { severity: critical }
        annotations:
          summary: The compute on {{ $labels.instance }} failed. The reason is in its log.

      - alert: ComputeStuck
        expr: compute_ctl_up{status!~"empty|running|suspended|failed|terminated"} == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The compute on {{ $labels.instance }} has been in {{ $labels.status }} for 30 minutes.

      - alert: PostgresNotAnswering
        expr: compute_pg_current_downtime_ms > 30000
        labels: { severity: critical }
        annotations:
          summary: Postgres on {{ $labels.instance }} has failed the agent's checks for over 30 seconds.

      - alert: LeaseLost
        expr: compute_agent_lease_state{state=~"refused|expired"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The LSN lease on {{ $labels.instance }} is {{ $labels.state }}, so reads may fail.

      - alert: ReplicaNotFollowing
        expr: sum without (state) (compute_agent_replication_state{state=~"connecting|wal_missing|diverged"}) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The replica on {{ $labels.instance }} gets no WAL. "compute-agent status" says why.

      - alert: ReplicaFarBehind
        expr: compute_agent_replication_lag_bytes > 2 ^ 30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The replica on {{ $labels.instance }} is over 1 GiB behind.

      - alert: RestartPending
        expr: compute_agent_pending_restart_settings > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Settings on {{ $labels.instance }} wait for "compute-agent restart".

      - alert: CertificateExpiring
        expr: compute_agent_tls_expiry_timestamp_seconds - time() < 7 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The TLS certificate on {{ $labels.instance }} has less than a week left.
