//! The histograms of one dataset. They have a recorder of their own, so that they go when the dataset does.

use metrics::Histogram;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

use super::series::Series;
use crate::settings::DatasetId;

const SECONDS: [f64; 12] = [0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0, 3600.0];

pub struct Durations {
    pub recorder: PrometheusRecorder,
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

    /// Sorts the values into buckets, so that they do not pile up when nobody scrapes.
    pub fn settle(&self) {
        self.recorder.handle().run_upkeep();
    }
}
