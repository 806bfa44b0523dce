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

      # A standby publishes nothing, but it does survey.
      - alert: CompactdNoProgress
        expr: |
          (
            time() - compactd_last_success_timestamp_seconds > 1800
            and compactd_backlog_merges > 0
            and compactd_lease_held == 1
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

      # Cuts start at 0.5 by default, and the rest can fill within minutes.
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

      - alert: CompactdDown
        expr: up{job="compactd"} == 0 or absent(up{job="compactd"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "compactd cannot be scraped"
          runbook: docs/runbook.md#compactddown

      - alert: CompactdReloadFailed
        expr: compactd_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "compactd refused its config file and runs on the old settings"
          runbook: docs/runbook.md#compactdreloadfailed
