//! The CPU quotas of the process's cgroups, and how much of them other processes use.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::cgroup::{Cgroup, Cgroups, Version};
use super::files::{SystemFiles, Table, number, read};

/// The unit of the times in `/proc/self/stat`.
const TICK: Duration = Duration::from_millis(10);

/// CPU time used so far.
#[derive(Clone)]
pub struct CpuTimes {
    by_cgroup: BTreeMap<PathBuf, Quota>,
    own: Duration,
}

#[derive(Clone)]
struct Quota {
    cores: f64,
    used: Duration,
}

impl CpuTimes {
    /// `None` if no cgroup has a quota.
    pub fn read(files: &SystemFiles, cgroups: &Cgroups) -> Result<Option<CpuTimes>, String> {
        let mut by_cgroup = BTreeMap::new();
        for cgroup in cgroups.chain("cpu") {
            if let Some(cores) = quota_in_cores(&cgroup) {
                by_cgroup.insert(cgroup.name.clone(), Quota { cores, used: used(&cgroup, cgroups)? });
            }
        }
        if by_cgroup.is_empty() {
            return Ok(None);
        }
        Ok(Some(CpuTimes { by_cgroup, own: own_time(files)? }))
    }

    /// The largest share of a quota, from 0 to 100, that other processes have used in the `elapsed` time since
    /// `earlier`. `None` if the two readings have no cgroup in common.
    pub fn percent_of_others(&self, earlier: &CpuTimes, elapsed: Duration) -> Option<f64> {
        // User and system time are each rounded down to a tick, which a small quota would show as others' load.
        let own = self.own.saturating_sub(earlier.own) + 2 * TICK;
        let percent = |(name, now): (&PathBuf, &Quota)| {
            let of_others = now.used.saturating_sub(earlier.by_cgroup.get(name)?.used).saturating_sub(own);
            Some((100.0 * of_others.as_secs_f64() / (now.cores * elapsed.as_secs_f64())).min(100.0))
        };
        self.by_cgroup.iter().filter_map(percent).reduce(f64::max)
    }
}

fn quota_in_cores(cgroup: &Cgroup) -> Option<f64> {
    let file = |name| cgroup.directory.join(name);
    let (quota, period): (u64, u64) = match cgroup.version {
        Version::V2 => {
            let text = read(&file("cpu.max")).ok()?;
            let (quota, period) = text.trim().split_once(' ')?;
            (quota.parse().ok()?, period.parse().ok()?)
        }
        Version::V1 => (number(&file("cpu.cfs_quota_us"))?, number(&file("cpu.cfs_period_us"))?),
    };
    Some(quota as f64 / period as f64)
}

fn used(cgroup: &Cgroup, cgroups: &Cgroups) -> Result<Duration, String> {
    match cgroup.version {
        Version::V2 => Table::read(cgroup.directory.join("cpu.stat"))?.get("usage_usec").map(Duration::from_micros),
        // Another controller does the counting, and it may be mounted elsewhere.
        Version::V1 => {
            let counting = cgroups.chain("cpuacct").into_iter().find(|counting| counting.name == cgroup.name);
            let nanoseconds = counting.and_then(|counting| number(&counting.directory.join("cpuacct.usage")));
            let cause = || format!("the cgroup {} has a CPU quota but no `cpuacct.usage`", cgroup.name.display());
            nanoseconds.map(Duration::from_nanos).ok_or_else(cause)
        }
    }
}

fn own_time(files: &SystemFiles) -> Result<Duration, String> {
    let path = files.path("/proc/self/stat");
    let text = read(&path)?;
    // The program's name comes before, in brackets, and may hold anything.
    let fields = text.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: Vec<u64> = fields.skip(11).take(2).filter_map(|field| field.parse().ok()).collect();
    match ticks[..] {
        [user, system] => Ok(Duration::from_millis((user + system) * TICK.as_millis() as u64)),
        _ => Err(format!("{} has no CPU times", path.display())),
    }
}
