//! How a dataset stands: what is left to do, what waits and why, and what fails.

use compactd_storage::{Error, ErrorKind, Lineage, Refusal};
use serde::{Serialize, Serializer};

/// Why work that is wanted does not go ahead. The reasons that stem from the load come first, the gravest leading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Deferral {
    /// The store's disk has less than `min_free_disk`, or too few inodes.
    DiskSpace,
    /// The machine or the cgroup has less than `min_free_memory`.
    Memory,
    /// Tasks stall on IO for more than `io_stall_percent`.
    IoStall,
    /// Other processes move more than `disk_throughput`.
    DiskThroughput,
    /// Other processes use more than `cpu_quota_percent` of the cgroup's quota.
    Cpu,
    /// The sample of the load is late, or the store's file system does not answer.
    PressureUnknown,
    /// `min_publish_interval` has not passed.
    PublishInterval,
    /// `publish_after_quiet` has not passed.
    WriterActive,
    /// Another process holds the dataset's own lock.
    Locked,
    /// Another daemon holds the lease.
    Standby,
    /// The lease cannot be read or written.
    LeaseUnavailable,
    /// Something has failed, and is tried again after a delay.
    Retry,
    /// A branch that has not been merged needs the inputs as they are.
    Branch,
}

impl Deferral {
    pub(super) const ALL: [Deferral; 13] = [
        Deferral::DiskSpace,
        Deferral::Memory,
        Deferral::IoStall,
        Deferral::DiskThroughput,
        Deferral::Cpu,
        Deferral::PressureUnknown,
        Deferral::PublishInterval,
        Deferral::WriterActive,
        Deferral::Locked,
        Deferral::Standby,
        Deferral::LeaseUnavailable,
        Deferral::Retry,
        Deferral::Branch,
    ];

    /// The `reason` label.
    pub fn name(self) -> &'static str {
        match self {
            Deferral::DiskSpace => "disk_space",
            Deferral::Memory => "memory",
            Deferral::IoStall => "io_stall",
            Deferral::DiskThroughput => "disk_throughput",
            Deferral::Cpu => "cpu",
            Deferral::PressureUnknown => "pressure_unknown",
            Deferral::PublishInterval => "publish_interval",
            Deferral::WriterActive => "writer_active",
            Deferral::Locked => "locked",
            Deferral::Standby => "standby",
            Deferral::LeaseUnavailable => "lease_unavailable",
            Deferral::Retry => "retry",
            Deferral::Branch => "branch",
        }
    }
}

impl Serialize for Deferral {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// A part of the daemon's work on a dataset that can fail by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Opening, surveying and planning.
    Survey,
    /// Taking and renewing the lease.
    Lease,
    /// Running tasks.
    Merge,
    /// Committing their edits.
    Publish,
    /// Cutting a lineage that is about to fill.
    Lineage,
}

impl Stage {
    pub(crate) const ALL: [Stage; 5] = [Stage::Survey, Stage::Lease, Stage::Merge, Stage::Publish, Stage::Lineage];

    /// The `stage` label.
    pub fn name(self) -> &'static str {
        match self {
            Stage::Survey => "survey",
            Stage::Lease => "lease",
            Stage::Merge => "merge",
            Stage::Publish => "publish",
            Stage::Lineage => "lineage",
        }
    }
}

impl Serialize for Stage {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// Whose fault a failure is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FailureKind {
    Store,
    Refused,
    Config,
    Crash,
    Defect,
}

impl FailureKind {
    pub(super) const ALL: [FailureKind; 5] =
        [FailureKind::Store, FailureKind::Refused, FailureKind::Config, FailureKind::Crash, FailureKind::Defect];

    pub fn of(error: &Error) -> FailureKind {
        match error.kind() {
            ErrorKind::Refused => FailureKind::Refused,
            ErrorKind::Defect => FailureKind::Defect,
            ErrorKind::Usage => FailureKind::Config,
            ErrorKind::Unavailable | ErrorKind::Conflict | ErrorKind::Expired | ErrorKind::Locked => FailureKind::Store,
        }
    }

    /// The `kind` label.
    pub fn name(self) -> &'static str {
        match self {
            FailureKind::Store => "store",
            FailureKind::Refused => "refused",
            FailureKind::Config => "config",
            FailureKind::Crash => "crash",
            FailureKind::Defect => "defect",
        }
    }
}

/// What a dataset's state machine says of itself.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Condition {
    /// Tasks that are wanted and not published: queued, running, finished, waiting and failing ones alike.
    pub backlog_merges: u64,
    /// What they read.
    pub backlog_bytes: u64,
    /// Why wanted work waits, if it does.
    pub deferred: Option<Deferral>,
    /// Whether this daemon holds the lease, or needs none.
    pub is_active: bool,
    /// The other daemon that holds it.
    pub lease_owner: Option<String>,
    /// The first of the inputs, groups and fields that are set aside.
    pub quarantined: Vec<Refusal>,
    /// How many there are in all.
    pub quarantined_total: usize,
    /// How many groups and fields they are in.
    #[serde(skip)]
    pub quarantined_groups: usize,
    /// The latest error of a stage that still fails.
    pub error: Option<String>,
    /// The stages whose latest try has failed.
    pub failing: Vec<Stage>,
    /// As last seen.
    pub lineage: Option<Lineage>,
}

impl Condition {
    pub(crate) const SHOWN_QUARANTINED: usize = 100;
}
