//! What the pipeline is doing, for anyone to read without asking an actor.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Location, Meter, Store};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use super::condition::Condition;
use super::durations::Durations;
use super::pressure::PressureSample;
use super::store::StoreStatus;
use super::summary::FieldSummary;
use crate::settings::DatasetId;

/// One dataset, as `/status.json` shows it. Times are Unix seconds.
#[derive(Clone, Default, Serialize)]
pub struct DatasetStatus {
    /// Known once the dataset has been opened.
    pub format: Option<&'static str>,
    /// The version that the latest survey showed.
    pub version: Option<String>,
    /// Its fields.
    pub fields: Vec<FieldSummary>,
    /// What is left to do, what waits and what fails.
    #[serde(flatten)]
    pub condition: Condition,
    /// The tasks that workers have.
    pub running: Vec<RunningMerge>,
    /// Newest first.
    pub recent_publishes: VecDeque<PublishRecord>,
    /// When a survey last succeeded.
    pub last_survey: Option<f64>,
    /// When merges were last published, or nothing was found to do.
    pub last_success: Option<f64>,
    /// Counts since the dataset was started.
    pub totals: Totals,
    /// For its counts of requests.
    #[serde(skip)]
    pub store: Option<Store>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Totals {
    pub merges: u64,
    pub merges_dropped: u64,
    pub publishes: u64,
    pub conflicts: u64,
    pub failures: BTreeMap<&'static str, u64>,
    pub deferrals: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct RunningMerge {
    pub worker: usize,
    pub field: String,
    pub group: String,
    pub inputs: usize,
    pub bytes: u64,
    pub started: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct PublishRecord {
    pub at: f64,
    pub version: String,
    pub merges: u64,
    pub fragments_collapsed: u64,
}

/// One dataset's place in the registry.
pub struct DatasetEntry {
    /// Its labels.
    pub id: DatasetId,
    /// Counts what its merges read and write.
    pub meter: Arc<Meter>,
    pub(super) durations: Durations,
    status: Mutex<DatasetStatus>,
}

impl DatasetEntry {
    /// A copy of its status.
    pub fn status(&self) -> DatasetStatus {
        self.status.lock().clone()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut DatasetStatus)) {
        change(&mut self.status.lock());
    }

    pub(crate) fn record_merge_duration(&self, duration: Duration) {
        self.durations.merge.record(duration);
        self.durations.settle();
    }

    pub(crate) fn record_publish_duration(&self, duration: Duration) {
        self.durations.publish.record(duration);
        self.durations.settle();
    }
}

/// Keeps a dataset in the registry, and so in the metrics, until it is dropped.
pub struct Registration {
    registry: StatusRegistry,
    pub entry: Arc<DatasetEntry>,
}

impl Drop for Registration {
    fn drop(&mut self) {
        let datasets = &mut self.registry.0.lock().datasets;
        if datasets.get(&self.entry.id).is_some_and(|entry| Arc::ptr_eq(entry, &self.entry)) {
            datasets.remove(&self.entry.id);
        }
    }
}

/// Keeps a store in the registry until it is dropped.
pub struct StoreRegistration {
    registry: StatusRegistry,
    location: Location,
    status: Arc<Mutex<StoreStatus>>,
}

impl StoreRegistration {
    pub fn update(&self, change: impl FnOnce(&mut StoreStatus)) {
        change(&mut self.status.lock());
    }
}

impl Drop for StoreRegistration {
    fn drop(&mut self) {
        let stores = &mut self.registry.0.lock().stores;
        if stores.get(&self.location).is_some_and(|status| Arc::ptr_eq(status, &self.status)) {
            stores.remove(&self.location);
        }
    }
}

#[derive(Serialize)]
struct StatusDocument {
    version: &'static str,
    now: f64,
    pressure: PressureSample,
    unmatched_patterns: usize,
    datasets: Vec<NamedStatus>,
    stores: Vec<StoreStatus>,
}

#[derive(Serialize)]
struct NamedStatus {
    #[serde(flatten)]
    id: DatasetId,
    #[serde(flatten)]
    status: DatasetStatus,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Reloads {
    pub ok: u64,
    pub failed: u64,
    pub has_last_failed: bool,
}

/// The status of the process and of each dataset. Clones share it.
#[derive(Clone, Default)]
pub struct StatusRegistry(Arc<Mutex<Shared>>);

#[derive(Default)]
struct Shared {
    datasets: BTreeMap<DatasetId, Arc<DatasetEntry>>,
    stores: BTreeMap<Location, Arc<Mutex<StoreStatus>>>,
    restarts: u64,
    reloads: Reloads,
    unmatched_patterns: usize,
    heartbeat: Option<Instant>,
    pressure: PressureSample,
}

impl StatusRegistry {
    /// In the order of their names.
    pub fn datasets(&self) -> Vec<Arc<DatasetEntry>> {
        self.0.lock().datasets.values().cloned().collect()
    }

    /// In the order of their URLs.
    pub fn stores(&self) -> Vec<StoreStatus> {
        self.0.lock().stores.values().map(|status| status.lock().clone()).collect()
    }

    pub(crate) fn register_store(&self, location: &Location) -> StoreRegistration {
        let status = Arc::new(Mutex::new(StoreStatus { store: location.to_string(), ..StoreStatus::default() }));
        self.0.lock().stores.insert(location.clone(), status.clone());
        StoreRegistration { registry: self.clone(), location: location.clone(), status }
    }

    /// The document of `/status.json`.
    pub fn document(&self, now: Duration) -> impl Serialize + use<> {
        let named = |entry: Arc<DatasetEntry>| NamedStatus { id: entry.id.clone(), status: entry.status() };
        StatusDocument {
            version: env!("CARGO_PKG_VERSION"),
            now: now.as_secs_f64(),
            pressure: self.pressure(),
            unmatched_patterns: self.unmatched_patterns(),
            datasets: self.datasets().into_iter().map(named).collect(),
            stores: self.stores(),
        }
    }

    /// Counts a reload of the config file.
    pub fn count_reload(&self, has_failed: bool) {
        let reloads = &mut self.0.lock().reloads;
        *if has_failed { &mut reloads.failed } else { &mut reloads.ok } += 1;
        reloads.has_last_failed = has_failed;
    }

    pub(super) fn reloads(&self) -> Reloads {
        self.0.lock().reloads
    }

    /// Shows how many patterns in the config are not known to match any Ref.
    pub fn set_unmatched_patterns(&self, count: usize) {
        self.0.lock().unmatched_patterns = count;
    }

    pub(super) fn unmatched_patterns(&self) -> usize {
        self.0.lock().unmatched_patterns
    }

    /// Whether the supervisor has handled a tick of its timer within `patience`.
    pub fn is_alive(&self, patience: Duration) -> bool {
        self.0.lock().heartbeat.is_some_and(|heartbeat| heartbeat.elapsed() <= patience)
    }

    /// Notes a tick of the supervisor's timer.
    pub(crate) fn beat(&self) {
        self.0.lock().heartbeat = Some(Instant::now());
    }

    /// Whether the metrics say something: some dataset has been surveyed. One bad store does not hide the others.
    pub fn is_ready(&self) -> bool {
        self.datasets().iter().any(|entry| entry.status.lock().last_survey.is_some())
    }

    /// How many actors have died and been replaced.
    pub fn restarts(&self) -> u64 {
        self.0.lock().restarts
    }

    pub(crate) fn count_restart(&self) {
        self.0.lock().restarts += 1;
    }

    pub(super) fn pressure(&self) -> PressureSample {
        self.0.lock().pressure.clone()
    }

    pub(crate) fn set_pressure(&self, sample: PressureSample) {
        self.0.lock().pressure = sample;
    }

    pub(crate) fn register(&self, id: &DatasetId) -> Registration {
        let (meter, status) = (Arc::default(), Mutex::default());
        let entry = Arc::new(DatasetEntry { id: id.clone(), meter, durations: Durations::new(id), status });
        self.0.lock().datasets.insert(id.clone(), entry.clone());
        Registration { registry: self.clone(), entry }
    }
}
