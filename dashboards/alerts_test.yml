# promtool test rules dashboards/alerts_test.yml
rule_files:
  - alerts.yml

tests:
  - name: "fires: a group stays fragmented"
    interval: 1m
    input_series:
      - series: compactd_group_fragments_max{dataset="d",ref="main",field="f"}
        values: 65x120
    alert_rule_test:
      - alertname: CompactdFragmentCountHigh
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, field: f, severity: warning}
            exp_annotations:
              summary: "A group in f of d (main) has over 64 fragments"
              runbook: docs/runbook.md#compactdfragmentcounthigh

  - name: "quiet: a burst is compacted"
    interval: 1m
    input_series:
      - series: compactd_group_fragments_max{dataset="d",ref="main",field="f"}
        values: 8x99 200x20
    alert_rule_test:
      - alertname: CompactdFragmentCountHigh
        eval_time: 2h
        exp_alerts: []

  - name: "fires: the backlog never drains"
    interval: 1m
    input_series:
      - series: compactd_backlog_bytes{dataset="d",ref="main"}
        values: 1000+1000x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x120
    alert_rule_test:
      - alertname: CompactdBacklogGrowing
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: warning}
            exp_annotations:
              summary: "The backlog of d (main) keeps growing"
              runbook: docs/runbook.md#compactdbackloggrowing

  - name: "quiet: the backlog drains at each publish"
    interval: 1m
    input_series:
      - series: compactd_backlog_bytes{dataset="d",ref="main"}
        values: 0+1000x19 0+2000x19 0+3000x19 0+4000x19 0+5000x19 0+6000x19 0+7000x19
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x120
    alert_rule_test:
      - alertname: CompactdBacklogGrowing
        eval_time: 2h
        exp_alerts: []

  - name: "fires: work waits and nothing succeeds"
    interval: 1m
    input_series:
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 3x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x120
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: critical}
            exp_annotations:
              summary: "Compaction of d (main) makes no progress"
              runbook: docs/runbook.md#compactdnoprogress

  - name: "fires: the store was never reached"
    interval: 1m
    input_series:
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: critical}
            exp_annotations:
              summary: "Compaction of d (main) makes no progress"
              runbook: docs/runbook.md#compactdnoprogress

  - name: "quiet: a standby"
    interval: 1m
    input_series:
      - series: compactd_deferred{dataset="d",ref="main",reason="standby"}
        values: 1x120
      - series: compactd_deferred{dataset="d",ref="main",reason="lease_unavailable"}
        values: 0x120
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 3x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts: []

  - name: "quiet: nothing to do"
    interval: 1m
    input_series:
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x120
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts: []

  - name: "quiet: busy and publishing"
    interval: 1m
    input_series:
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 3x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x120
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts: []

  - name: "fires: a group is set aside"
    interval: 1m
    input_series:
      - series: compactd_quarantined_groups{dataset="d",ref="main"}
        values: 1x120
    alert_rule_test:
      - alertname: CompactdQuarantine
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: warning}
            exp_annotations:
              summary: "Data in d (main) is quarantined"
              runbook: docs/runbook.md#compactdquarantine

  - name: "quiet: the group was repaired"
    interval: 1m
    input_series:
      - series: compactd_quarantined_groups{dataset="d",ref="main"}
        values: 1x100 0x19
    alert_rule_test:
      - alertname: CompactdQuarantine
        eval_time: 2h
        exp_alerts: []

  - name: "fires: no cut comes"
    interval: 1m
    input_series:
      - series: compactd_lineage_usage_ratio{dataset="d",ref="main"}
        values: 0.85x120
    alert_rule_test:
      - alertname: CompactdLineageNearlyFull
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: critical}
            exp_annotations:
              summary: "The lineage of d (main) is over 80% full; writes fail at 100%"
              runbook: docs/runbook.md#compactdlineagenearlyfull

  - name: "quiet: usage is near the cut"
    interval: 1m
    input_series:
      - series: compactd_lineage_usage_ratio{dataset="d",ref="main"}
        values: 0.6x120
    alert_rule_test:
      - alertname: CompactdLineageNearlyFull
        eval_time: 2h
        exp_alerts: []

  - name: "fires: two fields add up"
    interval: 1m
    input_series:
      - series: compactd_lineage_uncuttable_ratio{dataset="d",ref="main",field="f"}
        values: 0.3x120
      - series: compactd_lineage_uncuttable_ratio{dataset="d",ref="main",field="g"}
        values: 0.3x120
    alert_rule_test:
      - alertname: CompactdLineageUncuttable
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: warning}
            exp_annotations:
              summary: "Over half of the lineage limit of d (main) cannot be freed"
              runbook: docs/runbook.md#compactdlineageuncuttable

  - name: "quiet: a small share"
    interval: 1m
    input_series:
      - series: compactd_lineage_uncuttable_ratio{dataset="d",ref="main",field="f"}
        values: 0.3x120
    alert_rule_test:
      - alertname: CompactdLineageUncuttable
        eval_time: 2h
        exp_alerts: []

  - name: "fires: conflicts without publishes"
    interval: 1m
    input_series:
      - series: compactd_publish_conflicts_total{dataset="d",ref="main"}
        values: 0+1x120
      - series: compactd_publishes_total{dataset="d",ref="main"}
        values: 2x120
    alert_rule_test:
      - alertname: CompactdPublishConflicts
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: warning}
            exp_annotations:
              summary: "Publishes to d (main) keep losing to other commits"
              runbook: docs/runbook.md#compactdpublishconflicts

  - name: "quiet: a live writer"
    interval: 1m
    input_series:
      - series: compactd_publish_conflicts_total{dataset="d",ref="main"}
        values: 0+1x120
      - series: compactd_publishes_total{dataset="d",ref="main"}
        values: 0+1x120
    alert_rule_test:
      - alertname: CompactdPublishConflicts
        eval_time: 2h
        exp_alerts: []

  - name: "fires: scrapes fail"
    interval: 1m
    input_series:
      - series: up{job="compactd"}
        values: 1x100 0x19
    alert_rule_test:
      - alertname: CompactdDown
        eval_time: 2h
        exp_alerts:
          - exp_labels: {job: compactd, severity: critical}
            exp_annotations:
              summary: "compactd cannot be scraped"
              runbook: docs/runbook.md#compactddown

  - name: "fires: there is no target"
    interval: 1m
    input_series:
      - series: up{job="other"}
        values: 1x120
    alert_rule_test:
      - alertname: CompactdDown
        eval_time: 2h
        exp_alerts:
          - exp_labels: {job: compactd, severity: critical}
            exp_annotations:
              summary: "compactd cannot be scraped"
              runbook: docs/runbook.md#compactddown

  - name: "quiet: a restart"
    interval: 1m
    input_series:
      - series: up{job="compactd"}
        values: 1x118 0x1
    alert_rule_test:
      - alertname: CompactdDown
        eval_time: 2h
        exp_alerts: []

  - name: "fires: the file stays bad"
    interval: 1m
    input_series:
      - series: compactd_config_last_reload_successful
        values: 1x100 0x19
    alert_rule_test:
      - alertname: CompactdReloadFailed
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "compactd refused its config file and runs on the old settings"
              runbook: docs/runbook.md#compactdreloadfailed

  - name: "quiet: the file was corrected"
    interval: 1m
    input_series:
      - series: compactd_config_last_reload_successful
        values: 0x100 1x19
    alert_rule_test:
      - alertname: CompactdReloadFailed
        eval_time: 2h
        exp_alerts: []

  - name: "fires: an index stays drifted"
    interval: 1m
    input_series:
      - series: compactd_index_action{dataset="d", ref="main", field="f", action="none"}
        values: 0x180
      - series: compactd_index_action{dataset="d", ref="main", field="f", action="retrain-now"}
        values: 1x180
    alert_rule_test:
      - alertname: CompactdIndexUnhealthy
        eval_time: 3h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, field: f, action: retrain-now, severity: warning}
            exp_annotations:
              summary: "The index of f in d (main): retrain-now"
              runbook: docs/runbook.md#compactdindexunhealthy

  - name: "fires: a graph stays past its threshold"
    interval: 1m
    input_series:
      - series: compactd_index_action{dataset="d", ref="main", field="f", action="rebuild-graph"}
        values: 1x180
    alert_rule_test:
      - alertname: CompactdIndexUnhealthy
        eval_time: 3h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, field: f, action: rebuild-graph, severity: warning}
            exp_annotations:
              summary: "The index of f in d (main): rebuild-graph"
              runbook: docs/runbook.md#compactdindexunhealthy

  - name: "quiet: mild drift, and one bad sample"
    interval: 1m
    input_series:
      - series: compactd_index_action{dataset="d", ref="main", field="f", action="schedule-retrain"}
        values: 1x120 0x59
      - series: compactd_index_action{dataset="d", ref="main", field="f", action="retrain-now"}
        values: 0x120 1x59
    alert_rule_test:
      - alertname: CompactdIndexUnhealthy
        eval_time: 3h
        exp_alerts: []

  - name: "fires: the lease cannot be written"
    interval: 1m
    input_series:
      - series: compactd_failing{dataset="d",ref="main",stage="lease"}
        values: 1x120
      - series: compactd_failing{dataset="d",ref="main",stage="survey"}
        values: 0x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 0x120
    alert_rule_test:
      - alertname: CompactdFailing
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, stage: lease, severity: critical}
            exp_annotations:
              summary: "The lease stage of d (main) keeps failing"
              runbook: docs/runbook.md#compactdfailing

  - name: "quiet: a short outage"
    interval: 1m
    input_series:
      - series: compactd_failing{dataset="d",ref="main",stage="survey"}
        values: 0x110 1x9
    alert_rule_test:
      - alertname: CompactdFailing
        eval_time: 2h
        exp_alerts: []

  - name: "fires: the lease comes and goes, and nothing is published"
    interval: 1m
    input_series:
      - series: compactd_backlog_merges{dataset="d",ref="main"}
        values: 3x120
      - series: compactd_lease_held{dataset="d",ref="main"}
        values: 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9
      - series: compactd_deferred{dataset="d",ref="main",reason="lease_unavailable"}
        values: 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9 0x9 1x9
      - series: compactd_last_success_timestamp_seconds{dataset="d",ref="main"}
        values: 0x120
      - series: compactd_last_survey_timestamp_seconds{dataset="d",ref="main"}
        values: 0+60x120
    alert_rule_test:
      - alertname: CompactdNoProgress
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: critical}
            exp_annotations:
              summary: "Compaction of d (main) makes no progress"
              runbook: docs/runbook.md#compactdnoprogress

  - name: "fires: a pattern stays without a Ref"
    interval: 1m
    input_series:
      - series: compactd_patterns_unmatched
        values: 1x120
    alert_rule_test:
      - alertname: CompactdPatternUnmatched
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A pattern in the config of compactd matches no Ref"
              runbook: docs/runbook.md#compactdpatternunmatched

  - name: "quiet: a Ref has appeared"
    interval: 1m
    input_series:
      - series: compactd_patterns_unmatched
        values: 1x100 0x19
    alert_rule_test:
      - alertname: CompactdPatternUnmatched
        eval_time: 2h
        exp_alerts: []

  - name: "fires: a branch holds much of a filling lineage"
    interval: 1m
    input_series:
      - series: compactd_lineage_branch_held_ratio{dataset="d",ref="main"}
        values: 0.3x120
      - series: compactd_lineage_usage_ratio{dataset="d",ref="main"}
        values: 0.6x120
    alert_rule_test:
      - alertname: CompactdLineageHeldByBranch
        eval_time: 2h
        exp_alerts:
          - exp_labels: {dataset: d, ref: main, severity: warning}
            exp_annotations:
              summary: "A branch keeps the lineage of d (main) from being cut"
              runbook: docs/runbook.md#compactdlineageheldbybranch

  - name: "quiet: a branch holds much, but there is room"
    interval: 1m
    input_series:
      - series: compactd_lineage_branch_held_ratio{dataset="d",ref="main"}
        values: 0.3x120
      - series: compactd_lineage_usage_ratio{dataset="d",ref="main"}
        values: 0.4x120
    alert_rule_test:
      - alertname: CompactdLineageHeldByBranch
        eval_time: 2h
        exp_alerts: []

  - name: "quiet: a branch holds little"
    interval: 1m
    input_series:
      - series: compactd_lineage_branch_held_ratio{dataset="d",ref="main"}
        values: 0.1x120
      - series: compactd_lineage_usage_ratio{dataset="d",ref="main"}
        values: 0.6x120
    alert_rule_test:
      - alertname: CompactdLineageHeldByBranch
        eval_time: 2h
        exp_alerts: []

  - name: "fires: the process dies every ten minutes"
    interval: 1m
    input_series:
      - series: up{job="compactd"}
        values: 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0 1x8 0
    alert_rule_test:
      - alertname: CompactdRestarting
        eval_time: 2h
        exp_alerts:
          - exp_labels: {job: compactd, severity: warning}
            exp_annotations:
              summary: "compactd, or one of its actors, keeps restarting"
              runbook: docs/runbook.md#compactdrestarting

  - name: "fires: an actor dies every ten minutes"
    interval: 1m
    input_series:
      - series: compactd_actor_restarts_total
        values: 0x9 1x9 2x9 3x9 4x9 5x9 6x9 7x9 8x9 9x9 10x9 11x9 12x9
    alert_rule_test:
      - alertname: CompactdRestarting
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "compactd, or one of its actors, keeps restarting"
              runbook: docs/runbook.md#compactdrestarting

  - name: "quiet: one restart of each"
    interval: 1m
    input_series:
      - series: up{job="compactd"}
        values: 1x100 0 1x18
      - series: compactd_actor_restarts_total
        values: 0x105 1x14
    alert_rule_test:
      - alertname: CompactdRestarting
        eval_time: 2h
        exp_alerts: []

  - name: "fires: the disk has 23 hours left"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 324e8-1e8x48
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 4h
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon

  - name: "quiet: the disk has 25 hours left"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 348e8-1e8x48
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 4h
        exp_alerts: []

  - name: "fires: each collection gives back less than was written"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 20e9-2e8x23 17e9-2e8x23 14e9-2e8x23
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 4h30m
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon
      - alertname: CompactdDiskFullSoon
        eval_time: 5h55m
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon

  - name: "fires: the disk has been full from the start"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 0x12
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 20m
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon

  - name: "fires: a full disk has a few blocks left"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 8192x12
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 1h
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon

  - name: "fires: a disk that was full is emptied and fills again"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 0x2 10e9-1e8x72
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 6h
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The disk of s is full, or will be within a day"
              runbook: docs/runbook.md#compactddiskfullsoon

  - name: "quiet: a full disk has been given room"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 48e8-1e8x48 0x5 50e9x6
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 4h40m
        exp_alerts: []

  - name: "quiet: the store has left the config"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 20e9-1e8x48 stale
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 4h10m
        exp_alerts: []

  - name: "quiet: the disk has little room, but keeps it"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 1e8x48
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 20m
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 4h
        exp_alerts: []

  - name: "quiet: a collection every three hours gives all back"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 10e9-2e8x35 10e9-2e8x35 10e9-2e8x35
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 2h55m
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 4h
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 5h55m
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 6h10m
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 8h55m
        exp_alerts: []

  - name: "quiet: a collection every six hours gives nearly all back"
    interval: 5m
    input_series:
      - series: compactd_store_free_bytes{store="s"}
        values: 20e9-1e8x71 199e8-1e8x71
    alert_rule_test:
      - alertname: CompactdDiskFullSoon
        eval_time: 7h
        exp_alerts: []
      - alertname: CompactdDiskFullSoon
        eval_time: 11h55m
        exp_alerts: []

  - name: "fires: the collector fails at every try"
    interval: 1m
    input_series:
      - series: compactd_collector_failing{store="s"}
        values: 1x120
    alert_rule_test:
      - alertname: CompactdCollectorFailing
        eval_time: 2h
        exp_alerts:
          - exp_labels: {store: s, severity: warning}
            exp_annotations:
              summary: "The collector of s keeps failing"
              runbook: docs/runbook.md#compactdcollectorfailing

  - name: "quiet: the collector fails once and works again"
    interval: 1m
    input_series:
      - series: compactd_collector_failing{store="s"}
        values: 0x104 1x9 0x5
    alert_rule_test:
      - alertname: CompactdCollectorFailing
        eval_time: 2h
        exp_alerts: []
