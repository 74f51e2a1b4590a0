# Alert rules for Prometheus; docs/monitoring.md explains them.
#
# Every member reports on the whole cluster, so the rules on the cluster take
# one figure for each job and scope. No rule depends on the job's name.
groups:
  - name: pgha
    rules:
      # With every agent down there is no figure, so the last day's stand in as 0.
      - alert: PghaNoPrimary
        expr: |
          max by (job, scope) (
            pgha_cluster_has_primary
            or 0 * (max_over_time(pgha_cluster_has_primary[1d]) and on (job, instance) up == 0)
          ) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No member of {{ $labels.scope }} knows of a primary that takes writes.
          next: Run `pgha status` on any member. It says what the cluster waits for, and how to go on without.

      - alert: PghaTwoPrimaries
        expr: sum by (job, scope) (patroni_primary and on (job, instance) pgha_in_cluster == 1) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} servers of {{ $labels.scope }} run as primaries, which pgha allows only in pause."
          next: Run `pgha status` to see which has the lock. `pgha resume` stops the others, and rewinds what they wrote.

      # A primary that only Prometheus cannot reach may well have the address.
      - alert: PghaVIPMisplaced
        expr: sum by (job, scope) (pgha_vip_held) != 1 and max by (job, scope) (patroni_primary) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The virtual IP of {{ $labels.scope }} is on {{ $value }} hosts.
          next: Run `pgha status` for the cause, and `pgha config check` on the primary.

      - alert: PghaNoQuorum
        expr: max by (job, scope) (pgha_raft_has_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.scope }} has no quorum, so it cannot fail over."
          next: Run `pgha status`, and bring the missing voters back. If they are lost for good, see `pgha recover --dry-run`.

      - alert: PghaAgentDown
        expr: max by (job, instance, scope, name) (max_over_time(pgha_in_cluster[1d])) and on (job, instance) up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The agent of {{ $labels.name }} in {{ $labels.scope }} does not answer Prometheus.
          next: Run `pgha status` on another member, and start the agent. If the host is gone for good, run `pgha leave {{ $labels.name }}`.

      - alert: PghaNotInCluster
        expr: pgha_in_cluster == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} runs, but is no member of {{ $labels.scope }}."
          next: Run `pgha status` on {{ $labels.name }} for the cause, then `pgha join ADDRESS`.

      - alert: PghaFailoverNotReady
        expr: |
          max by (job, scope) (pgha_failover_ready) == 0
          and max by (job, scope) (pgha_cluster_has_primary) == 1
          unless max by (job, scope) (patroni_is_paused) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: If the primary of {{ $labels.scope }} died now, nobody would take over.
          next: Run `pgha status`. It gives the reason.

      # Not increase(): a member that was cut off learns of a failover late, and would report it again.
      # The last line is for a cluster that has been scraped for less than 15 minutes.
      - alert: PghaFailedOver
        expr: |
          max by (job, scope) (max_over_time(pgha_failovers_total[15m])) > (
            max by (job, scope) (max_over_time(pgha_failovers_total[1d] offset 15m))
            or min by (job, scope) (min_over_time(pgha_failovers_total[15m]))
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.scope }} has failed over in the last 15 minutes."
          next: Run `pgha events` for the cause, and for commits that were saved as a fork.

      - alert: PghaUnhealthy
        expr: min by (job, scope) (pgha_cluster_healthy) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A member of {{ $labels.scope }} is not doing its part.
          next: Run `pgha status`. It gives each such member's reason.

      - alert: PghaWarnings
        expr: max by (job, scope) (pgha_cluster_warnings) > 0 and min by (job, scope) (pgha_cluster_healthy) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.scope }} is healthy, but has a warning, such as a disk that is nearly full."
          next: Run `pgha status` to read it.

      - alert: PghaPaused
        expr: max by (job, scope) (patroni_is_paused and on (job, instance) pgha_in_cluster == 1) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.scope }} has been paused for an hour, and does not fail over."
          next: Run `pgha resume` when the maintenance is done.

      - alert: PghaLeaseLow
        expr: pgha_lease_remaining_seconds > 0 and pgha_lease_remaining_seconds < pgha_lease_ttl_seconds / 4
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} in {{ $labels.scope }} renews its lease late, and is close to being fenced."
          next: Look for a slow network or a starved host. If that cannot be mended, raise the lease with `pgha config set ttl=DURATION`.

      - alert: PghaRaftStorageFailing
        expr: pgha_raft_storage_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} in {{ $labels.scope }} cannot keep its Raft state, so its vote is missing."
          next: Run `pgha status` on {{ $labels.name }}, and check the disk of its state_dir.

      - alert: PghaStandbyBehind
        expr: pgha_replay_lag_bytes > 256 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} in {{ $labels.scope }} is {{ $value | humanize1024 }}B behind the primary."
          next: Run `pgha status`. If it shows little lag, the WAL has arrived and its replay is slow or paused.

      - alert: PghaSlotNearLimit
        expr: max by (job, scope, slot) (pgha_slot_retained_bytes / ignoring (slot) group_left () pgha_slot_limit_bytes) > 0.75
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The slot {{ $labels.slot }} in {{ $labels.scope }} keeps {{ $value | humanizePercentage }} of max_slot_wal_keep_size.
          next: Run `pgha status`, and bring the slot's member back before it needs a new clone, or remove it with `pgha leave NAME`.

      - alert: PghaSlotLost
        expr: max by (job, scope, slot) (pgha_slot_lost and on (job, instance) patroni_primary == 1) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The primary of {{ $labels.scope }} has removed WAL that the slot {{ $labels.slot }} needed.
          next: When the slot's member is back, `pgha status` says whether it needs `pgha reinit NAME`.

      - alert: PghaProxyRefusing
        expr: increase(pgha_proxy_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The proxy's port {{ $labels.port }} on {{ $labels.name }} in {{ $labels.scope }} turns clients away ({{ $labels.reason }}).
          next: For hold, run `pgha status` to see why there is no server. For max_clients, raise proxy.max_clients in the node file.

      - alert: PghaPendingRestart
        expr: patroni_pending_restart == 1 and on (job, instance) pgha_in_cluster == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: A parameter of {{ $labels.name }} in {{ $labels.scope }} waits for a restart.
          next: Run `pgha restart --pending --rolling`.
