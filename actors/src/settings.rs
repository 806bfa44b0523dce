//! What the pipeline is told to do. The example config explains each setting.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::{Policy, Strategy};
use compactd_storage::{Collection, Dataset, Field, Location, Result, StoreOptions, UpkeepKind};
use futures::future::BoxFuture;
use serde::Serialize;

/// When the machine counts as too busy for merges. A threshold of `None` is never passed.
#[derive(Clone, Debug, PartialEq)]
pub struct PressureRules {
    /// With `false`, no load makes a merge wait.
    pub enabled: bool,
    /// Where the kernel reports IO stalls, for the machine or for one cgroup. `None` leaves the choice to the sensor.
    pub psi_file: Option<PathBuf>,
    /// Where merges of remote stores spill, if there are such stores. Its room is shown, and holds nothing back.
    pub scratch_dir: Option<PathBuf>,
    /// The most of the time, from 0 to 100, that processes may stall on IO (`some avg10` of `psi_file`).
    pub io_stall_percent: Option<f64>,
    /// The most bytes per second that other processes may move on the stores' disks.
    pub disk_throughput: Option<u64>,
    /// The most of a cgroup's CPU quota, from 0 to 100, that other processes may use.
    pub cpu_quota_percent: Option<f64>,
    /// In bytes, on the machine and in a cgroup with a limit.
    pub min_free_memory: Option<u64>,
    /// In bytes, on the disk of each local store.
    pub min_free_disk: Option<u64>,
    /// Merges resume once a load is under this share of its threshold, or a free amount over its threshold divided by
    /// it.
    pub resume_ratio: f64,
    /// After waiting this long, one round runs in spite of the load, unless the disk is short of space.
    pub max_deferral: Duration,
}

impl Default for PressureRules {
    fn default() -> PressureRules {
        PressureRules {
            enabled: true,
            psi_file: None,
            scratch_dir: None,
            io_stall_percent: Some(50.0),
            disk_throughput: Some(200 << 20),
            cpu_quota_percent: Some(80.0),
            min_free_memory: Some(256 << 20),
            min_free_disk: Some(1 << 30),
            resume_ratio: 0.7,
            max_deferral: Duration::from_secs(600),
        }
    }
}

/// Settings that all datasets share.
#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// The time between two surveys of a dataset.
    pub interval: Duration,
    /// How many workers may run side by side, over all datasets.
    pub max_shard_concurrency: usize,
    /// Bytes for the buffers of all workers together. A merge that needs more than its share spills to disk.
    pub memory_budget: u64,
    /// Bytes per second that all workers together may read; `None` for no limit.
    pub read_rate: Option<u64>,
    /// Bytes per second that all workers together may write; `None` for no limit.
    pub write_rate: Option<u64>,
    /// The least nice value of the daemon's workers, from 0 to 19.
    pub worker_nice: u8,
    /// A survey, task or publish that gets nowhere for this long is given up and tried again.
    pub stall_timeout: Duration,
    /// When new work waits for the machine's other users.
    pub pressure: PressureRules,
    /// The least time between two scans of a store that is not collected; `None` for no scan at all.
    pub space_scan_interval: Option<Duration>,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            interval: Duration::from_secs(30),
            // This heeds the CPU quota of the cgroup and its ancestors, as does the number of tokio's threads.
            max_shard_concurrency: std::thread::available_parallelism().map_or(1, usize::from),
            memory_budget: 512 << 20,
            read_rate: None,
            write_rate: None,
            worker_nice: 10,
            stall_timeout: Duration::from_secs(300),
            pressure: PressureRules::default(),
            space_scan_interval: Some(Duration::from_secs(6 * 3600)),
        }
    }
}

impl Limits {
    /// The least memory that a merge can work in.
    pub const MIN_TASK_MEMORY: u64 = 4 << 20;

    /// The part of a memory limit that each worker gets by default. It also covers what a worker holds outside the
    /// budget, such as a part of an upload.
    const LIMIT_PER_WORKER: u64 = 64 << 20;

    /// The defaults for a process that may use `memory_limit` bytes. Half is left for indexes and the page cache.
    pub fn within(memory_limit: u64) -> Limits {
        let unlimited = Limits::default();
        let workers = (memory_limit / Limits::LIMIT_PER_WORKER) as usize;
        Limits {
            memory_budget: (memory_limit / 2).clamp(Limits::MIN_TASK_MEMORY, unlimited.memory_budget),
            max_shard_concurrency: workers.clamp(1, unlimited.max_shard_concurrency),
            ..unlimited
        }
    }

    /// A small budget means fewer workers rather than an overrun.
    pub fn workers(&self) -> usize {
        self.max_shard_concurrency.min((self.memory_budget / Limits::MIN_TASK_MEMORY) as usize).max(1)
    }

    /// What each worker may spend on buffers.
    pub fn worker_memory(&self) -> usize {
        (self.memory_budget / self.workers() as u64) as usize
    }
}

/// Which tasks a plan may choose from a survey.
#[derive(Clone, Debug, PartialEq)]
pub struct PlanRules {
    /// Applies to each field that has no entry in `field_policies`.
    pub policy: Policy,
    /// By field name or modality.
    pub field_policies: BTreeMap<String, Policy>,
    /// A field name or modality; the other fields are left alone.
    pub only_field: Option<String>,
    /// Do all upkeep of this kind, due or not, and nothing else.
    pub only_upkeep: Option<UpkeepKind>,
    /// Whether upkeep that is due is done beside the merges.
    pub does_due_upkeep: bool,
    /// Take only so many groups, in key order.
    pub max_groups: Option<usize>,
    /// Take only the groups of shard N of M.
    pub shard: Option<(u64, NonZeroU64)>,
    /// No more is planned once finished tasks of this size wait for a publish.
    pub max_cycle_bytes: u64,
}

impl PlanRules {
    /// Rules that cover every field and include due upkeep, with the strategy's default settings.
    pub fn new(strategy: Strategy) -> PlanRules {
        PlanRules {
            policy: Policy::new(strategy),
            field_policies: BTreeMap::new(),
            only_field: None,
            only_upkeep: None,
            does_due_upkeep: true,
            max_groups: None,
            shard: None,
            max_cycle_bytes: 16 << 30,
        }
    }

    /// A command that is about one field, or one kind of upkeep, leaves all else alone.
    pub fn may_cut_lineage(&self) -> bool {
        self.only_field.is_none() && self.only_upkeep.is_none()
    }

    /// The field's own policy, or else the dataset's.
    pub fn policy_for(&self, field: &Field) -> &Policy {
        self.field_policies.get(&field.name).or(self.field_policies.get(&field.modality)).unwrap_or(&self.policy)
    }
}

/// When and how a dataset's edits are committed.
#[derive(Clone, Debug, PartialEq)]
pub struct PublishRules {
    /// The least time between two publishes, each of which can disturb the dataset's writers.
    pub min_interval: Duration,
    /// Publish only when nobody else has committed for this long.
    pub after_quiet: Option<Duration>,
    /// How often one publish is applied to a new tip after a lost CAS. The daemon then pauses and starts over.
    pub retries: u32,
    /// Whether the healthy groups are published when others are refused.
    pub skip_refused: bool,
    /// Hand the edits of a one-shot run back, for someone else to publish.
    pub keeps_edits: bool,
    /// How long the daemon's lease on the dataset lasts.
    pub lease: Option<Duration>,
}

impl Default for PublishRules {
    fn default() -> PublishRules {
        PublishRules {
            min_interval: Duration::from_secs(300),
            after_quiet: None,
            retries: 4,
            skip_refused: true,
            keeps_edits: false,
            lease: Some(Duration::from_secs(30)),
        }
    }
}

/// How logs, metrics and `status` name a dataset.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct DatasetId {
    /// The name from the config, or else the store's URL.
    pub dataset: String,
    /// The Ref that is surveyed, which need not be the one that a publish moves.
    #[serde(rename = "ref")]
    pub ref_name: String,
}

/// Called again after a failure, so that a store which is down at the start is picked up later.
pub type Opener = Arc<dyn Fn() -> BoxFuture<'static, Result<Arc<dyn Dataset>>> + Send + Sync>;

/// All that the pipeline needs in order to look after one Ref.
#[derive(Clone)]
pub struct DatasetSpec {
    /// The labels under which its status and metrics appear.
    pub id: DatasetId,
    /// The store. With `moving_ref`, it tells whether a reload has left this the same dataset.
    pub location: Location,
    /// Another opener after a reload makes the dataset open again.
    pub open: Opener,
    /// The Ref that a publish moves, which is what a lease is taken on.
    pub moving_ref: String,
    /// The root, if it is on a disk of this machine, whose load then matters.
    pub directory: Option<PathBuf>,
    /// Which tasks are chosen from its surveys.
    pub plan: PlanRules,
    /// When its edits are committed, and under what lease.
    pub publish: PublishRules,
    /// The collector of its store, the same for all datasets there. A one-shot run has none.
    pub collector: Option<CollectorSpec>,
}

/// Finds out the format of a store. Called again after a failure.
pub type CollectionOpener = Arc<dyn Fn() -> BoxFuture<'static, Result<Collection>> + Send + Sync>;

/// What the collector of one store is told.
#[derive(Clone)]
pub struct CollectorSpec {
    /// The store, in one spelling for all the ways to name it.
    pub location: Location,
    /// What `open` opens it with. Other options after a reload make the collector start anew.
    pub options: StoreOptions,
    /// Opens it.
    pub open: CollectionOpener,
    /// `None` collects nothing. The collector then only measures the store, and guards the trash that `gc` fills.
    pub retention: Option<Duration>,
}

impl DatasetSpec {
    /// Whether `other` is the same dataset under the same name, perhaps with other settings.
    pub(crate) fn is_same_dataset(&self, other: &DatasetSpec) -> bool {
        self.id == other.id && self.has_same_lease(other)
    }

    pub(crate) fn has_same_lease(&self, other: &DatasetSpec) -> bool {
        self.location == other.location && self.moving_ref == other.moving_ref
    }

    /// These settings for a command that someone is waiting for, and that so puts nothing off.
    pub fn for_one_shot(mut self) -> DatasetSpec {
        self.plan.max_cycle_bytes = u64::MAX;
        self.plan.does_due_upkeep = false;
        self.publish.after_quiet = None;
        self.publish.lease = None;
        self.collector = None;
        self
    }
}
