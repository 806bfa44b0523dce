//! One measurement of the load, with what could not be measured.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

/// One measurement of the machine's load. A signal that the system lacks is `None`, and holds nothing back.
#[derive(Clone, Debug, Default, Serialize)]
pub struct PressureSample {
    /// The share of the time that some task has waited for IO.
    pub io_stall_percent: Option<f64>,
    /// Bytes per second on the stores' disks, less our own.
    pub disk_throughput: Option<f64>,
    /// The share of a cgroup's CPU quota that other processes use; `None` without a quota.
    pub cpu_quota_percent: Option<f64>,
    /// The lesser of what is free on the machine and in the cgroup, in bytes.
    pub free_memory: Option<u64>,
    /// Bytes that the machine has available.
    pub machine_free_memory: Option<u64>,
    /// Of the limited cgroup that has the least left; `None` without a limit.
    pub cgroup_memory: Option<CgroupMemory>,
    /// Bytes that are free, by the store's root or the scratch directory.
    pub free_disk: BTreeMap<PathBuf, u64>,
    /// Likewise, for the file systems that have a fixed number of inodes.
    pub free_inodes: BTreeMap<PathBuf, u64>,
    /// What could not be measured.
    pub missing: Vec<MissingSignal>,
    /// The directories whose file systems have not answered in time.
    #[serde(skip)]
    pub unanswered: BTreeSet<PathBuf>,
}

impl PressureSample {
    /// The value that was `measured`. A failure is noted in `missing`.
    pub(crate) fn or_missing<T>(
        &mut self,
        signal: Signal,
        directory: Option<&Path>,
        measured: Result<T, String>,
    ) -> Option<T> {
        let directory = directory.map(Path::to_owned);
        measured.map_err(|cause| self.missing.push(MissingSignal { signal, directory, cause })).ok()
    }
}

/// The memory of a cgroup that has a limit, in bytes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CgroupMemory {
    /// The most that its processes may use together.
    pub limit: u64,
    /// The limit, less what other processes use and the kernel cannot reclaim.
    pub free: u64,
}

/// A signal that could not be measured.
#[derive(Clone, Debug, Serialize)]
pub struct MissingSignal {
    pub signal: Signal,
    /// `None` for a signal that is not about one directory.
    pub directory: Option<PathBuf>,
    pub cause: String,
}

/// A part of a sample that can be missing by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Signal {
    Psi,
    DiskThroughput,
    Cpu,
    FreeMemory,
    CgroupMemory,
    FreeDisk,
}

impl Signal {
    /// The `signal` label.
    pub fn name(self) -> &'static str {
        match self {
            Signal::Psi => "psi",
            Signal::DiskThroughput => "disk_throughput",
            Signal::Cpu => "cpu",
            Signal::FreeMemory => "free_memory",
            Signal::CgroupMemory => "cgroup_memory",
            Signal::FreeDisk => "free_disk",
        }
    }
}

impl Serialize for Signal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
