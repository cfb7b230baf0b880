# Prometheus rules for quota ingest --listen, scraped as the job "quota".
# docs/deploy.md says what to do about each.
groups:
  - name: quota-consumer
    rules:
      - alert: QuotaDown
        expr: up{job="quota"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The process does not answer.}

      - alert: QuotaStoreDown
        expr: quota_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The store does not answer, so nothing is counted."}

      - alert: QuotaNoPartitions
        expr: quota_ingest_kafka_partitions == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The consumer has no partition, or its brokers do not answer."}

      - alert: QuotaBehind
        expr: quota_ingest_delay_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations: {summary: The counters are more than five minutes behind the database.}

      # The next four fire for an hour after the event. A process can meet one before it is
      # first scraped, above all after a kill, and increase() would miss that.
      - alert: QuotaRejects
        expr: >
          increase(quota_ingest_rejected_total[1h]) > 0
          or quota_ingest_rejected_total > 0 and time() - process_start_time_seconds < 3600
        labels: {severity: warning}
        annotations: {summary: Messages were rejected. See the rejects file.}

      - alert: QuotaOutcomeUnknown
        expr: >
          increase(quota_ingest_unknown_total[1h]) > 0
          or quota_ingest_unknown_total > 0 and time() - process_start_time_seconds < 3600
        labels: {severity: warning}
        annotations: {summary: Events may not have counted. Reconcile their days.}

      - alert: QuotaMessagesLost
        expr: >
          increase(quota_ingest_lost_total[1h]) > 0
          or quota_ingest_lost_total > 0 and time() - process_start_time_seconds < 3600
        labels: {severity: critical}
        annotations: {summary: Counts are missing. Reconcile the days in the log.}

      - alert: QuotaMirrorUnsure
        expr: >
          increase(quota_mirror_unsure_total[1h]) > 0
          or quota_mirror_unsure_total > 0 and time() - process_start_time_seconds < 3600
        labels: {severity: warning}
        annotations: {summary: Counters of the following store may be wrong. Reconcile the days in the status.}

      - alert: QuotaMirrorDown
        expr: quota_mirror_follower_down == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: The following store does not answer.}

      - alert: QuotaMirrorUnsynced
        expr: quota_mirror_unsynced == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: The following store has not caught up. Read sync_error in the status.}

      - alert: QuotaStoresDiffer
        expr: increase(quota_mirror_events_total{event="mismatch"}[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: A counter differs between the two stores.}

      - alert: QuotaLeaderStale
        expr: quota_mirror_stale == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The leading store may lack counts. Read stale in the status.}
