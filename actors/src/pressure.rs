//! Whether the machine is too busy for new merges.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use crate::Deferral;

/// The example config explains each setting.
#[derive(Clone, Debug, PartialEq)]
pub struct PressureRules {
    pub enabled: bool,
    pub psi_file: PathBuf,
    pub io_stall_percent: Option<f64>,
    pub disk_throughput: Option<u64>,
    pub min_free_memory: Option<u64>,
    pub min_free_disk: Option<u64>,
    pub resume_ratio: f64,
    pub max_deferral: Duration,
}

impl Default for PressureRules {
    fn default() -> PressureRules {
        PressureRules {
            enabled: true,
            psi_file: "/proc/pressure/io".into(),
            io_stall_percent: Some(50.0),
            disk_throughput: Some(200 << 20),
            min_free_memory: Some(256 << 20),
            min_free_disk: Some(1 << 30),
            resume_ratio: 0.7,
            max_deferral: Duration::from_secs(600),
        }
    }
}

/// A signal that is missing holds nothing back.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sample {
    pub io_stall_percent: Option<f64>,
    /// Bytes per second on the stores' disks, less our own.
    pub disk_throughput: Option<f64>,
    pub free_memory: Option<u64>,
    /// By the store's root.
    pub free_disk: BTreeMap<PathBuf, u64>,
}

/// The signals that have passed their thresholds and have not yet come well back.
#[derive(Default)]
pub struct Gate {
    /// With the root that it concerns, for a lack of space.
    tripped: Option<BTreeSet<(Deferral, Option<PathBuf>)>>,
}

impl Gate {
    pub fn has_sample(&self) -> bool {
        self.tripped.is_some()
    }

    pub fn update(&mut self, sample: &Sample, rules: &PressureRules) {
        // Each load is scaled so that its threshold is 1.
        let over = |value: Option<f64>, most: Option<f64>| Some(value? / most?);
        let short = |free: Option<u64>, least: Option<u64>| Some(least? as f64 / free? as f64);
        let loads = [
            (Deferral::IoStall, None, over(sample.io_stall_percent, rules.io_stall_percent)),
            (
                Deferral::DiskThroughput,
                None,
                over(sample.disk_throughput, rules.disk_throughput.map(|most| most as f64)),
            ),
            (Deferral::Memory, None, short(sample.free_memory, rules.min_free_memory)),
        ];
        let spaces = sample
            .free_disk
            .iter()
            .map(|(root, &free)| (Deferral::DiskSpace, Some(root.clone()), short(Some(free), rules.min_free_disk)));
        let before = self.tripped.take().unwrap_or_default();
        let tripped = loads.into_iter().chain(spaces).filter_map(|(reason, root, load)| {
            let signal = (reason, root);
            (load? > if before.contains(&signal) { rules.resume_ratio } else { 1.0 }).then_some(signal)
        });
        self.tripped = Some(tripped.collect());
    }

    /// The gravest reason to hold back a store at `directory`, or a remote one.
    pub fn reason(&self, directory: Option<&Path>) -> Option<Deferral> {
        let applies = |(reason, root): &&(Deferral, Option<PathBuf>)| match root {
            Some(root) => directory == Some(root),
            None => directory.is_some() || *reason == Deferral::Memory,
        };
        self.tripped.iter().flatten().find(applies).map(|(reason, _)| *reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tripped_signal_has_to_come_well_back() {
        let mut gate = Gate::default();
        let held = [45.0, 55.0, 45.0, 36.0, 34.0, 45.0].map(|percent| {
            gate.update(&Sample { io_stall_percent: Some(percent), ..Sample::default() }, &PressureRules::default());
            gate.reason(Some(Path::new("/data"))).is_some()
        });
        assert_eq!(held, [false, true, true, true, false, false]);
    }

    #[test]
    fn a_disk_holds_back_only_the_stores_on_it() {
        let mut gate = Gate::default();
        let free_disk = [("/full".into(), 1), ("/roomy".into(), 1 << 40)].into();
        gate.update(&Sample { free_disk, disk_throughput: Some(1e12), ..Sample::default() }, &PressureRules::default());
        let reasons = [Some("/full"), Some("/roomy"), None].map(|root| gate.reason(root.map(Path::new)));
        assert_eq!(reasons, [Some(Deferral::DiskSpace), Some(Deferral::DiskThroughput), None]);
    }
}
