# When the rules fire, and when they stop. quota/alerts_test.go causes each fault in a real
# consumer, and gives promtool the series that it then serves.
rule_files: [alerts.yml]
tests:
  - name: a restart is no outage, but a process that stays away is
    interval: 1m
    input_series:
      - {series: 'up{job="quota"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {alertname: QuotaDown, eval_time: 3m}
      - alertname: QuotaDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: quota, severity: critical}
            exp_annotations: {summary: The process does not answer.}

  - name: a failover and a rebalance wake nobody
    interval: 15s
    input_series:
      - {series: quota_store_up, values: 1 1 1 0 0 1x20}
      - {series: quota_ingest_kafka_partitions, values: 0 0 0 0 0 3x20}
    promql_expr_test:
      - {expr: 'max_over_time(ALERTS{alertstate="firing"}[5m])', eval_time: 5m}

  - name: an unknown outcome fires for an hour
    interval: 1m
    input_series:
      - {series: quota_ingest_unknown_total, values: 0x69 1x100}
      - {series: process_start_time_seconds, values: 0x170}
    alert_rule_test:
      - {alertname: QuotaOutcomeUnknown, eval_time: 69m}
      - alertname: QuotaOutcomeUnknown
        eval_time: 2h
        exp_alerts: &unknown
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Events may not have counted. Reconcile their days.}
      - {alertname: QuotaOutcomeUnknown, eval_time: 131m}

  - name: so does one that a restart hides from increase()
    interval: 1m
    input_series:
      - {series: quota_ingest_unknown_total, values: 1x200}
      - {series: process_start_time_seconds, values: 0x119 7200x80}
    alert_rule_test:
      - {alertname: QuotaOutcomeUnknown, eval_time: 119m}
      - {alertname: QuotaOutcomeUnknown, eval_time: 121m, exp_alerts: *unknown}
      - {alertname: QuotaOutcomeUnknown, eval_time: 181m}
