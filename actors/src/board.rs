//! What the pipeline is doing, for anyone to read without asking an actor.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Lineage, Meter, Refusal, Store};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use crate::export::Durations;
use crate::{DatasetId, FieldSummary, Sample};

const SHOWN_QUARANTINED: usize = 100;

/// Why work that is wanted does not go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deferral {
    DiskSpace,
    Memory,
    IoStall,
    DiskThroughput,
    PublishInterval,
    WriterActive,
    Locked,
    Standby,
}

impl Deferral {
    /// In the order of the variants.
    pub const NAMES: [&str; 8] = [
        "disk_space",
        "memory",
        "io_stall",
        "disk_throughput",
        "publish_interval",
        "writer_active",
        "locked",
        "standby",
    ];

    pub fn name(self) -> &'static str {
        Deferral::NAMES[self as usize]
    }
}

#[derive(Clone, Default, Serialize)]
pub struct DatasetStatus {
    pub format: Option<&'static str>,
    pub version: Option<String>,
    pub fields: Vec<FieldSummary>,
    pub lineage: Option<Lineage>,
    pub backlog_merges: u64,
    pub backlog_bytes: u64,
    pub running: Vec<RunningMerge>,
    pub deferred: Option<&'static str>,
    /// False while another process has the dataset's lease, or nobody is known to.
    pub is_active: bool,
    pub lease_owner: Option<String>,
    pub quarantined: Vec<Refusal>,
    /// Newest first.
    pub recent_publishes: VecDeque<PublishRecord>,
    /// The latest failure, until a cycle ends without one.
    pub error: Option<String>,
    /// Unix seconds.
    pub last_survey: Option<f64>,
    pub last_success: Option<f64>,
    pub totals: Totals,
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

pub struct DatasetBoard {
    pub id: DatasetId,
    pub meter: Arc<Meter>,
    pub(crate) durations: Durations,
    status: Mutex<DatasetStatus>,
}

impl DatasetBoard {
    pub fn status(&self) -> DatasetStatus {
        self.status.lock().clone()
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut DatasetStatus) -> T) -> T {
        change(&mut self.status.lock())
    }

    pub(crate) fn observe_publish(&self, duration: Duration) {
        self.durations.publish.record(duration);
    }
}

#[derive(Serialize)]
pub struct BoardReport {
    version: &'static str,
    now: f64,
    pressure: Sample,
    datasets: Vec<DatasetReport>,
}

#[derive(Serialize)]
struct DatasetReport {
    #[serde(flatten)]
    id: DatasetId,
    #[serde(flatten)]
    status: DatasetStatus,
    quarantined_total: usize,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Reloads {
    pub ok: u64,
    pub failed: u64,
    pub has_last_failed: bool,
}

#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Shared>>);

#[derive(Default)]
struct Shared {
    datasets: BTreeMap<DatasetId, Arc<DatasetBoard>>,
    restarts: u64,
    reloads: Reloads,
    heartbeat: Option<Instant>,
    pressure: Sample,
}

impl Board {
    pub fn datasets(&self) -> Vec<Arc<DatasetBoard>> {
        self.0.lock().datasets.values().cloned().collect()
    }

    /// The document of `/status.json`.
    pub fn report(&self, now: Duration) -> BoardReport {
        let report = |board: Arc<DatasetBoard>| {
            let mut status = board.status();
            let quarantined_total = status.quarantined.len();
            status.quarantined.truncate(SHOWN_QUARANTINED);
            DatasetReport { id: board.id.clone(), status, quarantined_total }
        };
        let datasets = self.datasets().into_iter().map(report).collect();
        BoardReport { version: env!("CARGO_PKG_VERSION"), now: now.as_secs_f64(), pressure: self.pressure(), datasets }
    }

    pub fn count_reload(&self, has_failed: bool) {
        let reloads = &mut self.0.lock().reloads;
        *if has_failed { &mut reloads.failed } else { &mut reloads.ok } += 1;
        reloads.has_last_failed = has_failed;
    }

    pub(crate) fn reloads(&self) -> Reloads {
        self.0.lock().reloads
    }

    /// Whether the supervisor has handled a tick of its timer within `patience`.
    pub fn is_alive(&self, patience: Duration) -> bool {
        self.0.lock().heartbeat.is_some_and(|heartbeat| heartbeat.elapsed() <= patience)
    }

    pub(crate) fn beat(&self) {
        self.0.lock().heartbeat = Some(Instant::now());
    }

    /// Whether the metrics say something: some dataset has been surveyed. One bad store does not hide the others.
    pub fn is_ready(&self) -> bool {
        self.datasets().iter().any(|board| board.status.lock().last_survey.is_some())
    }

    /// How many actors have died and been replaced.
    pub fn restarts(&self) -> u64 {
        self.0.lock().restarts
    }

    pub fn pressure(&self) -> Sample {
        self.0.lock().pressure.clone()
    }

    pub(crate) fn set_pressure(&self, sample: Sample) {
        self.0.lock().pressure = sample;
    }

    pub(crate) fn retain(&self, keep: impl Fn(&DatasetId) -> bool) {
        self.0.lock().datasets.retain(|id, _| keep(id));
    }

    pub(crate) fn count_restart(&self) {
        self.0.lock().restarts += 1;
    }

    pub(crate) fn add(&self, id: &DatasetId) -> Arc<DatasetBoard> {
        let create = || DatasetBoard {
            id: id.clone(),
            meter: Arc::default(),
            durations: Durations::new(id),
            status: Mutex::default(),
        };
        self.0.lock().datasets.entry(id.clone()).or_insert_with(|| Arc::new(create())).clone()
    }
}
