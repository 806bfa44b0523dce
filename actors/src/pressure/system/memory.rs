//! The memory that is left on the machine, and under the limits of the process's cgroups.

use std::path::Path;

use super::cgroup::{Cgroup, Cgroups, Version};
use super::files::{SystemFiles, Table, number};
use crate::status::CgroupMemory;

/// Version 1 shows "no limit" as a number just under 2⁶³.
const UNLIMITED: u64 = 1 << 62;

/// The lowest memory limit, in bytes, of this process's cgroup and its ancestors. `root` holds `proc` and `sys`.
pub fn cgroup_memory_limit(root: &Path) -> Option<u64> {
    Cgroups::read(&SystemFiles::under(root)).chain("memory").iter().filter_map(limit).min()
}

pub fn free_on_machine(files: &SystemFiles) -> Result<u64, String> {
    Ok(Table::read(files.path("/proc/meminfo"))?.get("MemAvailable")?.saturating_mul(1024))
}

/// The limited cgroup that has the least left; `None` if none has a limit.
pub fn tightest_cgroup(files: &SystemFiles, cgroups: &Cgroups) -> Result<Option<CgroupMemory>, String> {
    let mut limited = Vec::new();
    for cgroup in cgroups.chain("memory") {
        let Some(limit) = limit(&cgroup) else { continue };
        // A paused merge keeps its buffers, so waiting for our own memory to come free would never end.
        let own = Table::read(files.path("/proc/self/status"))?.get("RssAnon")?.saturating_mul(1024);
        let of_others = used(&cgroup)?.saturating_sub(own);
        limited.push(CgroupMemory { limit, free: limit.saturating_sub(of_others) });
    }
    Ok(limited.into_iter().min_by_key(|memory| memory.free))
}

fn limit(cgroup: &Cgroup) -> Option<u64> {
    let file = |name| cgroup.directory.join(name);
    let limits = match cgroup.version {
        // Above `memory.high` nothing is killed, but the kernel slows the cgroup to a crawl.
        Version::V2 => [number(&file("memory.max")), number(&file("memory.high"))],
        Version::V1 => {
            // This one also covers ancestors that a container cannot see.
            let inherited = Table::read(file("memory.stat")).and_then(|stat| stat.get("hierarchical_memory_limit"));
            [number(&file("memory.limit_in_bytes")), inherited.ok()]
        }
    };
    limits.into_iter().flatten().filter(|&limit| limit < UNLIMITED).min()
}

/// Without the caches that the kernel drops when it needs room. Files on a tmpfs are not among those.
fn used(cgroup: &Cgroup) -> Result<u64, String> {
    let stat = Table::read(cgroup.directory.join("memory.stat"))?;
    let sum = |names: [&str; 3]| names.into_iter().map(|name| stat.get(name)).sum::<Result<u64, String>>();
    match cgroup.version {
        Version::V2 => {
            let path = cgroup.directory.join("memory.current");
            let current = number(&path).ok_or_else(|| format!("cannot read a number from {}", path.display()))?;
            Ok(current.saturating_sub(sum(["active_file", "inactive_file", "slab_reclaimable"])?))
        }
        // Its total includes the kernel's caches of names and inodes, and does not say how large they are.
        Version::V1 => sum(["total_active_anon", "total_inactive_anon", "total_unevictable"]),
    }
}
