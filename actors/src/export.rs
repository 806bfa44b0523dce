//! The board as Prometheus metrics.
//!
//! A recorder cannot forget a series. So each scrape fills a new one from the board, and each dataset has its own
//! for histograms: series then go when their dataset or field does.

use std::collections::BTreeMap;

use compactd_storage::{Field, Request};
use metrics::{Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use crate::{Board, DatasetBoard, DatasetId, Deferral};

const SECONDS: [f64; 12] = [0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0, 3600.0];
const METADATA: Metadata<'static> = Metadata::new(module_path!(), Level::INFO, None);

/// The `kind` label of `compactd_failures_total`.
const FAILURE_KINDS: [&str; 5] = ["store", "refused", "config", "crash", "defect"];

/// Registers series that share some labels.
#[derive(Clone)]
struct Series<'a> {
    recorder: &'a PrometheusRecorder,
    labels: Vec<Label>,
}

impl<'a> Series<'a> {
    fn of(recorder: &'a PrometheusRecorder, id: &DatasetId) -> Series<'a> {
        Series { recorder, labels: Vec::new() }.with("dataset", &id.dataset).with("ref", &id.ref_name)
    }

    fn with(&self, name: &'static str, value: &str) -> Series<'a> {
        let mut series = self.clone();
        series.labels.push(Label::new(name, value.to_owned()));
        series
    }

    fn gauge(&self, name: &str, help: &'static str, value: f64) {
        self.recorder.describe_gauge(name.to_owned().into(), None, help.into());
        self.recorder.register_gauge(&Key::from_parts(name.to_owned(), self.labels.clone()), &METADATA).set(value);
    }

    fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&Key::from_parts(name, self.labels.clone()), &METADATA).absolute(value);
    }

    fn histogram(&self, name: &'static str, help: &'static str) -> Histogram {
        self.recorder.describe_histogram(name.into(), None, help.into());
        self.recorder.register_histogram(&Key::from_parts(name, self.labels.clone()), &METADATA)
    }
}

pub struct Durations {
    recorder: PrometheusRecorder,
    pub merge: Histogram,
    pub publish: Histogram,
}

impl Durations {
    pub fn new(id: &DatasetId) -> Durations {
        let recorder = PrometheusBuilder::new().set_buckets(&SECONDS).unwrap_or_default().build_recorder();
        let series = Series::of(&recorder, id);
        let merge = series.histogram("compactd_merge_duration_seconds", "Time to run one merge.");
        let publish = series.histogram("compactd_publish_duration_seconds", "Time to publish, retries included.");
        Durations { recorder, merge, publish }
    }

    /// Folds samples into buckets, so that they do not pile up when nobody scrapes.
    pub fn upkeep(&self) {
        self.recorder.handle().run_upkeep();
    }
}

impl Board {
    /// The Prometheus text format.
    pub fn render_metrics(&self) -> String {
        let recorder = PrometheusBuilder::new().build_recorder();
        let process = Series { recorder: &recorder, labels: Vec::new() };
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
                "compactd_pressure_free_memory_bytes",
                "Memory available on the machine.",
                pressure.free_memory.map(|bytes| bytes as f64),
            ),
        ];
        signals
            .into_iter()
            .for_each(|(name, help, value)| value.into_iter().for_each(|value| process.gauge(name, help, value)));
        let datasets = self.datasets();
        datasets.iter().for_each(|dataset| export_dataset(&Series::of(&recorder, &dataset.id), dataset));
        let recorders = datasets.iter().map(|dataset| &dataset.durations.recorder).chain([&recorder]);
        join_families(&recorders.map(|recorder| recorder.handle().render()).collect::<Vec<_>>())
    }
}

fn export_dataset(series: &Series, board: &DatasetBoard) {
    let status = board.status();
    let totals = &status.totals;
    for field in status.fields.iter().filter(|field| field.kind != Field::OTHER) {
        let series = series.with("field", &field.field);
        series.gauge("compactd_fragments", "Fragments in the field.", field.fragments as f64);
        series.gauge("compactd_groups", "Groups (cells) in the field.", field.cells as f64);
        series.gauge("compactd_group_fragments_max", "Fragments in the field's worst group.", field.worst() as f64);
        field
            .readings
            .iter()
            .for_each(|reading| series.gauge(&format!("compactd_{}", reading.name), reading.help, reading.value));
        for &action in field.advices.iter().filter(|_| field.advice.is_some()) {
            series.with("action", action).gauge(
                "compactd_index_action",
                "1 for the action that the field's index needs.",
                f64::from(field.advice == Some(action)),
            );
        }
        series.gauge("compactd_stored_bytes", "Bytes in the field's fragments.", field.bytes as f64);
        for bound in (0..=10).map(|power| Some(1u64 << power)).chain([None]) {
            let groups: u64 = field
                .histogram
                .iter()
                .filter(|bar| bound.is_none_or(|bound| bar.up_to <= bound))
                .map(|bar| bar.cells)
                .sum();
            let series = series.with("up_to", &bound.map_or("+Inf".to_owned(), |bound| bound.to_string()));
            series.gauge("compactd_groups_by_fragments", "Groups with at most so many fragments.", groups as f64);
        }
    }
    let share = |bytes: u64| status.lineage.map_or(0.0, |lineage| lineage.share_of(bytes));
    for field in &status.fields {
        let help = "Share of the lineage limit that the field holds and that cannot be cut.";
        series.with("field", &field.field).gauge(
            "compactd_lineage_uncuttable_ratio",
            help,
            share(field.uncuttable.map_or(0, |kept| kept.bytes)),
        );
    }
    series.gauge(
        "compactd_lineage_usage_ratio",
        "Share of the lineage limit in use; at 1 writes fail.",
        share(status.lineage.map_or(0, |lineage| lineage.used)),
    );
    series.gauge(
        "compactd_backlog_merges",
        "Merges that the policy wants and that are not published yet.",
        status.backlog_merges as f64,
    );
    series.gauge("compactd_backlog_bytes", "Bytes that those merges would read.", status.backlog_bytes as f64);
    series.gauge(
        "compactd_quarantined_groups",
        "Groups and fields set aside as damaged or conflicting.",
        status.quarantined.len() as f64,
    );
    series.gauge(
        "compactd_last_survey_timestamp_seconds",
        "When a survey last succeeded.",
        status.last_survey.unwrap_or(0.0),
    );
    series.gauge(
        "compactd_last_success_timestamp_seconds",
        "When a publish, or a cycle without failure, last ended.",
        status.last_success.unwrap_or(0.0),
    );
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
    series.counter("compactd_read_bytes_total", "Bytes that merges have read.", board.meter.bytes_read());
    series.counter("compactd_written_bytes_total", "Bytes that merges have written.", board.meter.bytes_written());
    series.gauge(
        "compactd_lease_held",
        "1 if this daemon works on the dataset, 0 if it stands by.",
        f64::from(status.is_active),
    );
    for request in Request::ALL {
        let count = status.store.as_ref().map_or(0, |store| store.requests(request));
        series.with("operation", request.name()).counter(
            "compactd_store_requests_total",
            "Requests to the store.",
            count,
        );
    }
    for kind in FAILURE_KINDS {
        let count = totals.failures.get(kind).copied().unwrap_or(0);
        series.with("kind", kind).counter("compactd_failures_total", "Failed surveys, merges and publishes.", count);
    }
    for reason in Deferral::NAMES {
        let (series, count) = (series.with("reason", reason), totals.deferrals.get(reason).copied().unwrap_or(0));
        series.counter("compactd_deferrals_total", "Times that wanted work was held back.", count);
        series.gauge(
            "compactd_deferred",
            "1 while work is held back for this reason.",
            f64::from(status.deferred == Some(reason)),
        );
    }
}

/// The text format allows each family once, and every dataset's recorder has the same families.
fn join_families(texts: &[String]) -> String {
    let mut families: BTreeMap<&str, String> = BTreeMap::new();
    for family in texts.iter().flat_map(|text| text.split_terminator("\n\n")) {
        let joined = families.entry(family.lines().next().unwrap_or_default()).or_default();
        let has_header = !joined.is_empty();
        joined
            .extend(family.lines().filter(|line| !(has_header && line.starts_with('#'))).flat_map(|line| [line, "\n"]));
    }
    families.into_values().collect()
}
