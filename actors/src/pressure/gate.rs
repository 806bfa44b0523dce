//! From samples to the load that each dataset has to mind.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::settings::PressureRules;
use crate::status::{Deferral, PressureSample};

/// A cgroup has to keep free at most its limit divided by this, or a small limit alone would hold merges back.
const LIMIT_PER_FREE_BYTE: u64 = 4;
/// A disk has to keep one inode free for so many bytes of `min_free_disk`.
const BYTES_PER_INODE: u64 = 1 << 20;

/// How the machine stands for one dataset.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Load {
    /// The first sample that covers the dataset is under way. No merge starts before it is there.
    #[default]
    Unmeasured,
    Low,
    High(Deferral),
}

#[derive(Default)]
pub struct Gate {
    /// The signals that have passed their thresholds and have not yet come well back. A lack of space has its root.
    tripped: BTreeSet<(Deferral, Option<PathBuf>)>,
    /// The roots that the latest sample was taken for; `None` before the first.
    covered: Option<BTreeSet<PathBuf>>,
    /// The roots whose file systems did not answer for the latest sample.
    unanswered: BTreeSet<PathBuf>,
    /// The next sample is overdue, so the latest says nothing any more.
    is_expired: bool,
}

impl Gate {
    /// Takes in a sample that was taken for `directories`.
    pub fn update(&mut self, sample: &PressureSample, directories: BTreeSet<PathBuf>, rules: &PressureRules) {
        // Each load is scaled so that its threshold is 1.
        let over = |value: Option<f64>, most: Option<f64>| Some(value? / most?);
        let short = |free: Option<u64>, least: Option<u64>| Some(least? as f64 / free? as f64);
        let in_cgroup = sample.cgroup_memory.and_then(|memory| {
            short(Some(memory.free), rules.min_free_memory.map(|least| least.min(memory.limit / LIMIT_PER_FREE_BYTE)))
        });
        let mut loads = vec![
            (Deferral::IoStall, None, over(sample.io_stall_percent, rules.io_stall_percent)),
            (
                Deferral::DiskThroughput,
                None,
                over(sample.disk_throughput, rules.disk_throughput.map(|most| most as f64)),
            ),
            (Deferral::Cpu, None, over(sample.cpu_quota_percent, rules.cpu_quota_percent)),
            (Deferral::Memory, None, short(sample.machine_free_memory, rules.min_free_memory)),
            (Deferral::Memory, None, in_cgroup),
        ];
        for (root, &free) in &sample.free_disk {
            loads.push((Deferral::DiskSpace, Some(root.clone()), short(Some(free), rules.min_free_disk)));
        }
        let min_free_inodes = rules.min_free_disk.map(|bytes| bytes.div_ceil(BYTES_PER_INODE));
        for (root, &free) in &sample.free_inodes {
            loads.push((Deferral::DiskSpace, Some(root.clone()), short(Some(free), min_free_inodes)));
        }
        let before = std::mem::take(&mut self.tripped);
        // A disk that was short of space stays so until it answers again.
        let still_short = sample.unanswered.iter().map(|root| (Deferral::DiskSpace, Some(root.clone())));
        self.tripped.extend(still_short.filter(|signal| before.contains(signal)));
        for (reason, root, load) in loads {
            let signal = (reason, root);
            let threshold = if before.contains(&signal) { rules.resume_ratio } else { 1.0 };
            if load.is_some_and(|load| load > threshold) {
                self.tripped.insert(signal);
            }
        }
        self.covered = Some(directories);
        self.unanswered = sample.unanswered.clone();
        self.is_expired = false;
    }

    pub fn expire(&mut self) {
        self.is_expired = true;
    }

    /// Has every dataset wait for the next sample, because the rules have changed.
    pub fn forget_sample(&mut self) {
        self.covered = None;
    }

    /// Whether the latest sample says anything about a store at `directory`, or a remote one.
    pub fn covers(&self, directory: Option<&Path>) -> bool {
        self.covered.as_ref().is_some_and(|covered| directory.is_none_or(|directory| covered.contains(directory)))
    }

    /// The load for a store at `directory`, or a remote one, with the gravest reason.
    pub fn load(&self, directory: Option<&Path>) -> Load {
        let applies = |(reason, root): &&(Deferral, Option<PathBuf>)| match root {
            Some(root) => directory == Some(root),
            None => directory.is_some() || matches!(reason, Deferral::Memory | Deferral::Cpu),
        };
        let is_unanswered = directory.is_some_and(|directory| self.unanswered.contains(directory));
        match self.tripped.iter().find(applies).map(|(reason, _)| *reason) {
            // A disk that was short of space is not taken to have recovered: `max_deferral` could then fill it.
            Some(Deferral::DiskSpace) => Load::High(Deferral::DiskSpace),
            _ if self.is_expired || is_unanswered => Load::High(Deferral::PressureUnknown),
            Some(reason) => Load::High(reason),
            None if self.covers(directory) => Load::Low,
            None => Load::Unmeasured,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::status::CgroupMemory;

    fn update(gate: &mut Gate, sample: PressureSample) {
        gate.update(&sample, ["/full".into(), "/roomy".into()].into(), &PressureRules::default());
    }

    fn load(gate: &Gate, root: &str) -> Load {
        gate.load(Some(Path::new(root)))
    }

    #[test]
    fn a_tripped_signal_has_to_come_well_back() {
        let mut gate = Gate::default();
        let is_held = [45.0, 55.0, 45.0, 36.0, 34.0, 45.0].map(|percent| {
            update(&mut gate, PressureSample { io_stall_percent: Some(percent), ..PressureSample::default() });
            load(&gate, "/roomy") != Load::Low
        });
        assert_eq!(is_held, [false, true, true, true, false, false]);
    }

    #[test]
    fn a_disk_holds_back_only_the_stores_on_it() {
        let mut gate = Gate::default();
        let free_disk = [("/full".into(), 1), ("/roomy".into(), 1 << 40)].into();
        update(&mut gate, PressureSample { free_disk, disk_throughput: Some(1e12), ..PressureSample::default() });
        assert_eq!(load(&gate, "/full"), Load::High(Deferral::DiskSpace));
        assert_eq!(load(&gate, "/roomy"), Load::High(Deferral::DiskThroughput));
        assert_eq!(gate.load(None), Load::Low);
    }

    #[test]
    fn a_disk_that_does_not_answer_holds_back_only_its_store_and_stays_short_of_inodes() {
        let mut gate = Gate::default();
        let silent = PressureSample { unanswered: ["/full".into()].into(), ..PressureSample::default() };
        update(&mut gate, silent.clone());
        assert_eq!([load(&gate, "/full"), load(&gate, "/roomy")], [Load::High(Deferral::PressureUnknown), Load::Low]);
        update(&mut gate, PressureSample { free_inodes: [("/full".into(), 1000)].into(), ..PressureSample::default() });
        update(&mut gate, silent);
        assert_eq!(load(&gate, "/full"), Load::High(Deferral::DiskSpace));
    }

    #[test]
    fn a_small_cgroup_holds_merges_back_only_when_others_fill_it() {
        let mut gate = Gate::default();
        let loads = [(120, 0.0), (30, 0.0), (120, 90.0)].map(|(free_mib, cpu)| {
            let cgroup_memory = Some(CgroupMemory { limit: 128 << 20, free: free_mib << 20 });
            update(&mut gate, PressureSample { cgroup_memory, cpu_quota_percent: Some(cpu), ..Default::default() });
            gate.load(None)
        });
        assert_eq!(loads, [Load::Low, Load::High(Deferral::Memory), Load::High(Deferral::Cpu)]);
    }

    #[test]
    fn a_missing_signal_is_no_load_but_a_missing_sample_is() {
        let mut gate = Gate::default();
        assert_eq!(gate.load(None), Load::Unmeasured);
        update(&mut gate, PressureSample::default());
        assert_eq!([load(&gate, "/roomy"), load(&gate, "/new")], [Load::Low, Load::Unmeasured]);
        gate.expire();
        assert_eq!(load(&gate, "/roomy"), Load::High(Deferral::PressureUnknown));
    }
}
