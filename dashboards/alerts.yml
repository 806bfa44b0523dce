groups:
  - name: compactd
    rules:
      # Four times the default `max_fragments`, which leaves room for appends between publishes.
      - alert: CompactdFragmentCountHigh
        expr: compactd_group_fragments_max > 64
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "A group in {{ $labels.field }} of {{ $labels.dataset }} ({{ $labels.ref }}) has over 64 fragments"
          runbook: docs/runbook.md#compactdfragmentcounthigh

      # Compares low points, because a healthy backlog rises and falls with every publish.
      - alert: CompactdBacklogGrowing
        expr: |
          min_over_time(compactd_backlog_bytes[30m]) > 1.1 * min_over_time(compactd_backlog_bytes[30m] offset 30m)
          and compactd_lease_held == 1
        for: 45m
        labels:
          severity: warning
        annotations:
          summary: "The backlog of {{ $labels.dataset }} ({{ $labels.ref }}) keeps growing"
          runbook: docs/runbook.md#compactdbackloggrowing

      # Not tied to the lease: a daemon that cannot write its store cannot take the lease either.
      - alert: CompactdFailing
        expr: compactd_failing == 1
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "The {{ $labels.stage }} stage of {{ $labels.dataset }} ({{ $labels.ref }}) keeps failing"
          runbook: docs/runbook.md#compactdfailing

      # A standby publishes nothing, but it does survey. A daemon that cannot get the lease is no standby, so this also
      # covers a fault that comes and goes, or moves between stages, too often for CompactdFailing.
      - alert: CompactdNoProgress
        expr: |
          (
            time() - compactd_last_success_timestamp_seconds > 1800
            and compactd_backlog_merges > 0
            and ignoring (reason) (compactd_lease_held == 1 or compactd_deferred{reason="lease_unavailable"} == 1)
          )
          or time() - compactd_last_survey_timestamp_seconds > 1800
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "Compaction of {{ $labels.dataset }} ({{ $labels.ref }}) makes no progress"
          runbook: docs/runbook.md#compactdnoprogress

      - alert: CompactdQuarantine
        expr: compactd_quarantined_groups > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Data in {{ $labels.dataset }} ({{ $labels.ref }}) is quarantined"
          runbook: docs/runbook.md#compactdquarantine

      # Such a pattern has no dataset, and so none of the series that the other rules read.
      - alert: CompactdPatternUnmatched
        expr: compactd_patterns_unmatched > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "A pattern in the config of compactd matches no Ref"
          runbook: docs/runbook.md#compactdpatternunmatched

      # The daemon cuts at once at 0.8, so a lineage that stays above it is not being cut.
      - alert: CompactdLineageNearlyFull
        expr: compactd_lineage_usage_ratio > 0.8
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The lineage of {{ $labels.dataset }} ({{ $labels.ref }}) is over 80% full; writes fail at 100%"
          runbook: docs/runbook.md#compactdlineagenearlyfull

      # The fields share one limit.
      - alert: CompactdLineageUncuttable
        expr: sum without (field) (compactd_lineage_uncuttable_ratio) > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over half of the lineage limit of {{ $labels.dataset }} ({{ $labels.ref }}) cannot be freed"
          runbook: docs/runbook.md#compactdlineageuncuttable

      - alert: CompactdLineageHeldByBranch
        expr: compactd_lineage_branch_held_ratio > 0.2 and compactd_lineage_usage_ratio > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A branch keeps the lineage of {{ $labels.dataset }} ({{ $labels.ref }}) from being cut"
          runbook: docs/runbook.md#compactdlineageheldbybranch

      # Beside a live writer every publish meets a conflict first, so conflicts alone mean nothing.
      - alert: CompactdPublishConflicts
        expr: |
          increase(compactd_publish_conflicts_total[15m]) > 3
          and increase(compactd_publishes_total[15m]) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Publishes to {{ $labels.dataset }} ({{ $labels.ref }}) keep losing to other commits"
          runbook: docs/runbook.md#compactdpublishconflicts

      # `schedule-retrain` is left to the dashboard. Two hours span a second sample at the default `health_interval`.
      - alert: CompactdIndexUnhealthy
        expr: compactd_index_action{action=~"retrain-now|rebuild-graph"} == 1
        for: 2h
        labels:
          severity: warning
        annotations:
          summary: "The index of {{ $labels.field }} in {{ $labels.dataset }} ({{ $labels.ref }}): {{ $labels.action }}"
          runbook: docs/runbook.md#compactdindexunhealthy

      # The falling edge of a saw-tooth predicts a full disk too, so the low and high points must have sunk as well: a
      # disk with a day left has lost a ninth in three hours. An earlier low at which it was full excuses nothing. The
      # series must still exist. A full disk has no trend, and seldom exactly 0 bytes left.
      - alert: CompactdDiskFullSoon
        expr: |
          (
            predict_linear(compactd_store_free_bytes[6h], 24 * 3600) < 0
            and (
              min_over_time(compactd_store_free_bytes[3h])
                < 0.9 * min_over_time(compactd_store_free_bytes[1d] offset 3h)
              or min_over_time(compactd_store_free_bytes[1d] offset 3h) < 16 * 1024 * 1024
            )
            and max_over_time(compactd_store_free_bytes[3h]) < max_over_time(compactd_store_free_bytes[1d] offset 3h)
            and compactd_store_free_bytes
          )
          or compactd_store_free_bytes < 16 * 1024 * 1024
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.store }} is full, or will be within a day"
          runbook: docs/runbook.md#compactddiskfullsoon

      - alert: CompactdCollectorFailing
        expr: compactd_collector_failing == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The collector of {{ $labels.store }} keeps failing"
          runbook: docs/runbook.md#compactdcollectorfailing

      - alert: CompactdDown
        expr: up{job="compactd"} == 0 or absent(up{job="compactd"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "compactd cannot be scraped"
          runbook: docs/runbook.md#compactddown

      # A restart can reset the wait of every other rule, so one in each 15 minutes could keep them all quiet.
      - alert: CompactdRestarting
        expr: resets(up{job="compactd"}[1h]) > 3 or increase(compactd_actor_restarts_total[1h]) > 3
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "compactd, or one of its actors, keeps restarting"
          runbook: docs/runbook.md#compactdrestarting

      - alert: CompactdReloadFailed
        expr: compactd_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "compactd refused its config file and runs on the old settings"
          runbook: docs/runbook.md#compactdreloadfailed
