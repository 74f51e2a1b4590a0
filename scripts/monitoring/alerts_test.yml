# For `promtool test rules`. Each check lists every alert that fires at a time,
# so it also shows that no other does. A sample is a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy cluster, beside one of Patroni's in trouble
    interval: 1m
    input_series:
      - {series: 'up{job="pg",instance="a"}', values: 1x70}
      - {series: 'pgha_in_cluster{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_cluster_has_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_cluster_healthy{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_cluster_warnings{job="pg",instance="a",scope="main",name="n1"}', values: 0x70}
      - {series: 'pgha_failover_ready{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_failovers_total{job="pg",instance="a",scope="main",name="n1"}', values: 4x70}
      - {series: 'pgha_lease_remaining_seconds{job="pg",instance="a",scope="main",name="n1"}', values: 2.3x70}
      - {series: 'pgha_lease_ttl_seconds{job="pg",instance="a",scope="main",name="n1"}', values: 3x70}
      - {series: 'pgha_raft_has_leader{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'patroni_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_lease_remaining_seconds{job="pg",instance="b",scope="main",name="n2"}', values: 0x70}
      - {series: 'pgha_lease_ttl_seconds{job="pg",instance="b",scope="main",name="n2"}', values: 3x70}
      - {series: 'pgha_vip_held{job="pg",instance="a",scope="main",name="n1"}', values: 1x70}
      - {series: 'pgha_vip_held{job="pg",instance="b",scope="main",name="n2"}', values: 0x70}
      - {series: 'up{job="pg",instance="x"}', values: 0x70}
      - {series: 'patroni_primary{job="pg",instance="y",scope="old",name="p1"}', values: 1x70}
      - {series: 'patroni_primary{job="pg",instance="z",scope="old",name="p2"}', values: 1x70}
      - {series: 'patroni_is_paused{job="pg",instance="z",scope="old",name="p2"}', values: 1x70}
      - {series: 'patroni_pending_restart{job="pg",instance="z",scope="old",name="p2"}', values: 1x70}
    promql_expr_test:
      - {eval_time: 5m, expr: ALERTS, exp_samples: []}
      - {eval_time: 70m, expr: ALERTS, exp_samples: []}

  - name: the primary's host dies at 20m, and its agent returns at 40m with the old count
    interval: 1m
    input_series:
      - {series: 'up{job="pg",instance="a"}', values: 1x19 0x19 1x10}
      - {series: 'pgha_in_cluster{job="pg",instance="a",scope="main",name="n1"}', values: 1x19 stale _x19 1x10}
      - {series: 'pgha_cluster_has_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x19 stale _x19 0 1x9}
      - {series: 'pgha_failovers_total{job="pg",instance="a",scope="main",name="n1"}', values: 0x19 stale _x19 0 1x9}
      - {series: 'pgha_cluster_has_primary{job="pg",instance="b",scope="main",name="n2"}', values: 1x50}
      - {series: 'pgha_failovers_total{job="pg",instance="b",scope="main",name="n2"}', values: 0x19 1x30}
      - {series: 'pgha_cluster_healthy{job="pg",instance="b",scope="main",name="n2"}', values: 1x19 0x20 1x9}
      - {series: 'pgha_cluster_warnings{job="pg",instance="b",scope="main",name="n2"}', values: 0x19 1x20 0x9}
      - {series: 'pgha_failover_ready{job="pg",instance="b",scope="main",name="n2"}', values: 1x19 0x20 1x9}
    promql_expr_test:
      - eval_time: 21m
        expr: &firing count by (alertname, name, slot) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="PghaFailedOver"}', value: 1}
          - {labels: '{alertname="PghaAgentDown",name="n1"}', value: 1}
      - eval_time: 36m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PghaAgentDown",name="n1"}', value: 1}
          - {labels: '{alertname="PghaFailoverNotReady"}', value: 1}
          - {labels: '{alertname="PghaUnhealthy"}', value: 1}
      - {eval_time: 42m, expr: ALERTS, exp_samples: []}
    alert_rule_test:
      - eval_time: 21m
        alertname: PghaAgentDown
        exp_alerts:
          - exp_labels: {severity: warning, job: pg, instance: a, scope: main, name: n1}
            exp_annotations:
              summary: The agent of n1 in main does not answer Prometheus.
              next: Run `pgha status` on another member, and start the agent. If the host is gone for good, run `pgha leave n1`.

  - name: a failover soon after the first scrape
    interval: 1m
    input_series:
      - {series: 'pgha_failovers_total{job="pg",instance="a",scope="main",name="n1"}', values: 3 3 4x20}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - {eval_time: 2m, expr: *firing, exp_samples: [{labels: '{alertname="PghaFailedOver"}', value: 1}]}
      - {eval_time: 18m, expr: *firing, exp_samples: []}

  - name: every agent is down
    interval: 1m
    input_series:
      - {series: 'up{job="pg",instance="a"}', values: 1 0x20}
      - {series: 'pgha_cluster_has_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1 stale}
    promql_expr_test:
      - {eval_time: 20m, expr: *firing, exp_samples: [{labels: '{alertname="PghaNoPrimary"}', value: 1}]}

  - name: a lone survivor, beside a healthy cluster of the same name
    interval: 1m
    input_series:
      - {series: 'pgha_cluster_has_primary{job="pg",instance="a",scope="main",name="n1"}', values: 0x10}
      - {series: 'pgha_raft_has_leader{job="pg",instance="a",scope="main",name="n1"}', values: 0x10}
      - {series: 'pgha_failover_ready{job="pg",instance="a",scope="main",name="n1"}', values: 0x10}
      - {series: 'pgha_cluster_has_primary{job="other",instance="b",scope="main",name="n1"}', values: 1x10}
      - {series: 'pgha_raft_has_leader{job="other",instance="b",scope="main",name="n1"}', values: 1x10}
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PghaNoPrimary"}', value: 1}
          - {labels: '{alertname="PghaNoQuorum"}', value: 1}

  - name: a pause, with a second primary and a restart that were forgotten
    interval: 1m
    input_series:
      - {series: 'pgha_in_cluster{job="pg",instance="a",scope="main",name="n1"}', values: 1x60}
      - {series: 'pgha_in_cluster{job="pg",instance="b",scope="main",name="n2"}', values: 1x60}
      - {series: 'patroni_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x60}
      - {series: 'patroni_primary{job="pg",instance="b",scope="main",name="n2"}', values: 0x30 1x30}
      - {series: 'patroni_is_paused{job="pg",instance="a",scope="main",name="n1"}', values: 1x60}
      - {series: 'patroni_pending_restart{job="pg",instance="a",scope="main",name="n1"}', values: 1x60}
      - {series: 'pgha_cluster_has_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x60}
      - {series: 'pgha_failover_ready{job="pg",instance="a",scope="main",name="n1"}', values: 0x60}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
      - eval_time: 60m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PghaTwoPrimaries"}', value: 1}
          - {labels: '{alertname="PghaPaused"}', value: 1}
          - {labels: '{alertname="PghaPendingRestart",name="n1"}', value: 1}

  - name: troubles of single members
    interval: 1m
    input_series:
      - {series: 'pgha_cluster_healthy{job="pg",instance="a",scope="main",name="n1"}', values: 1x15}
      - {series: 'pgha_cluster_warnings{job="pg",instance="a",scope="main",name="n1"}', values: 1x15}
      - {series: 'patroni_primary{job="pg",instance="a",scope="main",name="n1"}', values: 1x15}
      - {series: 'pgha_lease_remaining_seconds{job="pg",instance="a",scope="main",name="n1"}', values: 0.5x15}
      - {series: 'pgha_lease_ttl_seconds{job="pg",instance="a",scope="main",name="n1"}', values: 3x15}
      - {series: 'pgha_slot_limit_bytes{job="pg",instance="a",scope="main",name="n1"}', values: 1000x15}
      - {series: 'pgha_slot_retained_bytes{job="pg",instance="a",scope="main",name="n1",slot="near"}', values: 800x15}
      - {series: 'pgha_slot_retained_bytes{job="pg",instance="a",scope="main",name="n1",slot="far"}', values: 700x15}
      - {series: 'pgha_slot_lost{job="pg",instance="a",scope="main",name="n1",slot="lost"}', values: 1x15}
      - {series: 'pgha_slot_lost{job="pg",instance="b",scope="main",name="n2",slot="on_a_standby"}', values: 1x15}
      - {series: 'pgha_replay_lag_bytes{job="pg",instance="b",scope="main",name="n2"}', values: 300000000x15}
      - {series: 'pgha_raft_storage_failing{job="pg",instance="c",scope="main",name="n3"}', values: 1x15}
      - {series: 'pgha_in_cluster{job="pg",instance="d",scope="main",name="n4"}', values: 0x15}
      - {series: 'pgha_vip_held{job="pg",instance="a",scope="main",name="n1"}', values: 0x15}
      - {series: 'pgha_proxy_refused_total{job="pg",instance="a",scope="main",name="n1",port="primary",reason="hold"}', values: 0x13 2 2}
      - {series: 'pgha_proxy_refused_total{job="pg",instance="b",scope="main",name="n2",port="primary",reason="hold"}', values: 7x13 0 0}
    promql_expr_test:
      - {eval_time: 0m, expr: *firing, exp_samples: []}
      - eval_time: 15m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PghaWarnings"}', value: 1}
          - {labels: '{alertname="PghaLeaseLow",name="n1"}', value: 1}
          - {labels: '{alertname="PghaSlotNearLimit",slot="near"}', value: 1}
          - {labels: '{alertname="PghaSlotLost",slot="lost"}', value: 1}
          - {labels: '{alertname="PghaStandbyBehind",name="n2"}', value: 1}
          - {labels: '{alertname="PghaRaftStorageFailing",name="n3"}', value: 1}
          - {labels: '{alertname="PghaNotInCluster",name="n4"}', value: 1}
          - {labels: '{alertname="PghaProxyRefusing",name="n1"}', value: 1}
          - {labels: '{alertname="PghaVIPMisplaced"}', value: 1}
