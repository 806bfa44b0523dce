//! The status registry as Prometheus metrics.
//!
//! A recorder cannot forget a series. So each scrape fills new ones, and series go when their dataset or field does.
//! A series takes many times the memory of its text there, so only one dataset's are held at a time.

use std::collections::BTreeMap;

use compactd_storage::{Field, Request};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::condition::{Deferral, FailureKind, Stage};
use super::registry::{DatasetEntry, DatasetStatus, StatusRegistry};
use super::series::Series;
use super::store::StoreStatus;
use super::summary::FieldSummary;

impl StatusRegistry {
    /// The Prometheus text format.
    pub fn render_metrics(&self) -> String {
        let recorder = PrometheusBuilder::new().build_recorder();
        let process = Series::of_process(&recorder);
        process.with("version", env!("CARGO_PKG_VERSION")).gauge(
            "compactd_build_info",
            "The running version; always 1.",
            1.0,
        );
        process.counter(
            "compactd_actor_restarts_total",
            "Actors that panicked or hung and were replaced.",
            self.restarts(),
        );
        let reloads = self.reloads();
        process.gauge(
            "compactd_config_last_reload_successful",
            "0 if the config file was refused and the old settings are in force.",
            f64::from(!reloads.has_last_failed),
        );
        for (result, count) in [("ok", reloads.ok), ("failed", reloads.failed)] {
            process.with("result", result).counter(
                "compactd_config_reloads_total",
                "Reloads of the config file.",
                count,
            );
        }
        let pressure = self.pressure();
        let signals = [
            (
                "compactd_pressure_io_stall_ratio",
                "Share of time that some task waited for IO.",
                pressure.io_stall_percent.map(|percent| percent / 100.0),
            ),
            (
                "compactd_pressure_disk_bytes_per_second",
                "Throughput of the stores' disks, less our own.",
                pressure.disk_throughput,
            ),
            (
                "compactd_pressure_cpu_quota_ratio",
                "Share of the cgroup's CPU quota that other processes use.",
                pressure.cpu_quota_percent.map(|percent| percent / 100.0),
            ),
            (
                "compactd_pressure_free_memory_bytes",
                "Memory available on the machine, or in the cgroup if that is less.",
                pressure.free_memory.map(|bytes| bytes as f64),
            ),
        ];
        for (name, help, value) in signals {
            if let Some(value) = value {
                process.gauge(name, help, value);
            }
        }
        for missing in &pressure.missing {
            process.with("signal", missing.signal.name()).gauge(
                "compactd_pressure_signal_missing",
                "1 for a signal that cannot be measured.",
                1.0,
            );
        }
        process.gauge(
            "compactd_patterns_unmatched",
            "Patterns in the config that match no Ref, or whose store cannot be listed.",
            self.unmatched_patterns() as f64,
        );
        for store in self.stores() {
            export_store(&process.with("store", &store.store), &store);
        }
        let mut families = Families::default();
        families.add(&recorder);
        for dataset in self.datasets() {
            let recorder = PrometheusBuilder::new().build_recorder();
            export_dataset(&Series::of(&recorder, &dataset.id), &dataset);
            families.add(&recorder);
            families.add(&dataset.durations.recorder);
        }
        families.0.into_values().collect()
    }
}

fn export_store(series: &Series, status: &StoreStatus) {
    if let Some(space) = status.space {
        series.gauge("compactd_store_bytes", "Everything in the store.", space.store_bytes as f64);
        series.gauge("compactd_live_bytes", "The current data, without its past.", space.live_bytes as f64);
        series.gauge(
            "compactd_reclaimable_bytes",
            "What could go, the trash included.",
            space.reclaimable_bytes as f64,
        );
        series.gauge("compactd_trash_bytes", "What is in the trash.", space.trash_bytes as f64);
    }
    if let Some(free_bytes) = status.free_bytes {
        series.gauge("compactd_store_free_bytes", "Room on the store's disk.", free_bytes as f64);
    }
    series.counter("compactd_collected_bytes_total", "Bytes that the collector has deleted.", status.collected_bytes);
    series.counter(
        "compactd_restored_objects_total",
        "Objects that it has put back from the trash.",
        status.restored_objects,
    );
    series.gauge(
        "compactd_collector_failing",
        "1 from a failure of the collector until it works again.",
        f64::from(status.look_error.is_some() || status.pass_error.is_some()),
    );
}

fn export_dataset(series: &Series, entry: &DatasetEntry) {
    let status = entry.status();
    for field in status.fields.iter().filter(|field| field.kind != Field::OTHER) {
        export_field(&series.with("field", &field.field), field);
    }
    export_lineage(series, &status);
    export_condition(series, &status);
    export_totals(series, &status, entry);
}

fn export_field(series: &Series, field: &FieldSummary) {
    series.gauge("compactd_fragments", "Fragments in the field.", field.fragments as f64);
    series.gauge("compactd_groups", "Groups (cells) in the field.", field.cells as f64);
    series.gauge("compactd_group_fragments_max", "Fragments in the field's worst group.", field.worst() as f64);
    series.gauge("compactd_stored_bytes", "Bytes in the field's fragments.", field.bytes as f64);
    for reading in &field.readings {
        series.gauge(&format!("compactd_{}", reading.name), reading.help, reading.value);
    }
    if let (Some(advice), Some(metric)) = (field.advice, field.advice_metric) {
        for &action in metric.choices {
            series.with("action", action).gauge(
                &format!("compactd_{}", metric.name),
                metric.help,
                f64::from(action == advice),
            );
        }
    }
    for bound in (0..=10).map(|power| Some(1u64 << power)).chain([None]) {
        let within = field.histogram.iter().filter(|bar| bound.is_none_or(|bound| bar.up_to <= bound));
        let groups: u64 = within.map(|bar| bar.cells).sum();
        let series = series.with("up_to", &bound.map_or("+Inf".to_owned(), |bound| bound.to_string()));
        series.gauge("compactd_groups_by_fragments", "Groups with at most so many fragments.", groups as f64);
    }
}

fn export_lineage(series: &Series, status: &DatasetStatus) {
    let lineage = status.condition.lineage;
    let share = |bytes: u64| lineage.map_or(0.0, |lineage| lineage.share_of(bytes));
    for field in &status.fields {
        series.with("field", &field.field).gauge(
            "compactd_lineage_uncuttable_ratio",
            "Share of the lineage limit that the field holds and that cannot be cut.",
            share(field.uncuttable.as_ref().map_or(0, |kept| kept.bytes)),
        );
    }
    series.gauge(
        "compactd_lineage_usage_ratio",
        "Share of the lineage limit in use; at 1 writes fail.",
        share(lineage.map_or(0, |lineage| lineage.used)),
    );
    series.gauge(
        "compactd_lineage_branch_held_ratio",
        "Share of the lineage limit that a branch keeps from being cut.",
        share(lineage.map_or(0, |lineage| lineage.held_by_branches)),
    );
}

fn export_condition(series: &Series, status: &DatasetStatus) {
    let condition = &status.condition;
    series.gauge(
        "compactd_backlog_merges",
        "Merges that are wanted and not published yet, waiting and failing ones included.",
        condition.backlog_merges as f64,
    );
    series.gauge("compactd_backlog_bytes", "Bytes that those merges would read.", condition.backlog_bytes as f64);
    series.gauge(
        "compactd_quarantined_groups",
        "Groups and fields with something set aside as damaged, unreadable or conflicting.",
        condition.quarantined_groups as f64,
    );
    series.gauge(
        "compactd_lease_held",
        "1 if this daemon works on the dataset, 0 if it stands by or cannot get the lease.",
        f64::from(condition.is_active),
    );
    for stage in Stage::ALL {
        series.with("stage", stage.name()).gauge(
            "compactd_failing",
            "1 from a failure of this stage until it works again.",
            f64::from(condition.failing.contains(&stage)),
        );
    }
    for reason in Deferral::ALL {
        series.with("reason", reason.name()).gauge(
            "compactd_deferred",
            "1 while work is held back for this reason.",
            f64::from(condition.deferred == Some(reason)),
        );
    }
    series.gauge(
        "compactd_last_survey_timestamp_seconds",
        "When a survey last succeeded.",
        status.last_survey.unwrap_or(0.0),
    );
    series.gauge(
        "compactd_last_success_timestamp_seconds",
        "When merges were last published, or nothing was found to do.",
        status.last_success.unwrap_or(0.0),
    );
}

fn export_totals(series: &Series, status: &DatasetStatus, entry: &DatasetEntry) {
    let totals = &status.totals;
    series.counter("compactd_merges_total", "Merges that have run.", totals.merges);
    series.counter(
        "compactd_merges_dropped_total",
        "Merges not published because their inputs were gone.",
        totals.merges_dropped,
    );
    series.counter("compactd_publishes_total", "Commits made.", totals.publishes);
    series.counter(
        "compactd_publish_conflicts_total",
        "Publishes that found another commit ahead of them.",
        totals.conflicts,
    );
    series.counter("compactd_read_bytes_total", "Bytes that merges have read.", entry.meter.bytes_read());
    series.counter("compactd_written_bytes_total", "Bytes that merges have written.", entry.meter.bytes_written());
    for request in Request::ALL {
        let count = status.store.as_ref().map_or(0, |store| store.requests(request));
        series.with("operation", request.name()).counter(
            "compactd_store_requests_total",
            "Requests to the store.",
            count,
        );
    }
    for kind in FailureKind::ALL.map(FailureKind::name) {
        let count = totals.failures.get(kind).copied().unwrap_or(0);
        series.with("kind", kind).counter("compactd_failures_total", "Failed surveys, merges and publishes.", count);
    }
    for reason in Deferral::ALL.map(Deferral::name) {
        let count = totals.deferrals.get(reason).copied().unwrap_or(0);
        series.with("reason", reason).counter(
            "compactd_deferrals_total",
            "Times that wanted work was held back.",
            count,
        );
    }
}

/// The text format allows each family once, and every dataset's recorder has the same families.
#[derive(Default)]
struct Families(BTreeMap<String, String>);

impl Families {
    fn add(&mut self, recorder: &PrometheusRecorder) {
        for family in recorder.handle().render().split_terminator("\n\n") {
            let joined = self.0.entry(family.lines().next().unwrap_or_default().to_owned()).or_default();
            let has_header = !joined.is_empty();
            let lines = family.lines().filter(|line| !(has_header && line.starts_with('#')));
            joined.extend(lines.flat_map(|line| [line, "\n"]));
        }
    }
}
