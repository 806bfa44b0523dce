//! Metrics with their labels.

use metrics::{Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::PrometheusRecorder;

use crate::settings::DatasetId;

const METADATA: Metadata<'static> = Metadata::new(module_path!(), Level::INFO, None);

/// Registers series that share some labels.
#[derive(Clone)]
pub struct Series<'a> {
    recorder: &'a PrometheusRecorder,
    labels: Vec<Label>,
}

impl<'a> Series<'a> {
    /// Without labels.
    pub fn of_process(recorder: &'a PrometheusRecorder) -> Series<'a> {
        Series { recorder, labels: Vec::new() }
    }

    pub fn of(recorder: &'a PrometheusRecorder, id: &DatasetId) -> Series<'a> {
        Series::of_process(recorder).with("dataset", &id.dataset).with("ref", &id.ref_name)
    }

    pub fn with(&self, name: &'static str, value: &str) -> Series<'a> {
        let mut series = self.clone();
        series.labels.push(Label::new(name, value.to_owned()));
        series
    }

    pub fn gauge(&self, name: &str, help: &'static str, value: f64) {
        self.recorder.describe_gauge(name.to_owned().into(), None, help.into());
        self.recorder.register_gauge(&Key::from_parts(name.to_owned(), self.labels.clone()), &METADATA).set(value);
    }

    pub fn counter(&self, name: &'static str, help: &'static str, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&Key::from_parts(name, self.labels.clone()), &METADATA).absolute(value);
    }

    pub fn histogram(&self, name: &'static str, help: &'static str) -> Histogram {
        self.recorder.describe_histogram(name.into(), None, help.into());
        self.recorder.register_histogram(&Key::from_parts(name, self.labels.clone()), &METADATA)
    }
}
