//! The share of the time that tasks stall on IO, from the kernel's pressure stall information (PSI).

use std::path::Path;

use super::cgroup::{Cgroup, Cgroups, Version};
use super::files::{SystemFiles, read};

/// `some avg10` of a PSI file, from 0 to 100.
pub fn percent_in(path: &Path) -> Result<f64, String> {
    let text = read(path)?;
    let line = text.lines().find(|line| line.starts_with("some ")).unwrap_or_default();
    let percent = line.split_whitespace().find_map(|pair| pair.strip_prefix("avg10=")?.parse().ok());
    percent.ok_or_else(|| format!("{} has no `some avg10`", path.display()))
}

/// The stalls in the nearest cgroup whose IO limit this process shares with others, or else on the machine.
pub fn percent(files: &SystemFiles, cgroups: &Cgroups) -> Result<f64, String> {
    let (mut path, mut own) = (files.path("/proc/pressure/io"), 0.0);
    for (height, cgroup) in cgroups.chain("io").iter().enumerate().filter(|(_, cgroup)| has_io_limit(cgroup)) {
        // A cgroup's PSI can be switched off.
        let file = cgroup.directory.join("io.pressure");
        let Ok(stalled) = percent_in(&file) else { continue };
        if height == 0 && has_one_process(cgroup) {
            // A limit on compactd alone stalls only compactd, which is no reason to wait.
            own = stalled;
        } else {
            path = file;
            break;
        }
    }
    Ok((percent_in(&path)? - own).max(0.0))
}

/// `io.max` has a line for each device with a limit.
fn has_io_limit(cgroup: &Cgroup) -> bool {
    cgroup.version == Version::V2
        && read(&cgroup.directory.join("io.max")).is_ok_and(|limits| !limits.trim().is_empty())
}

fn has_one_process(cgroup: &Cgroup) -> bool {
    read(&cgroup.directory.join("cgroup.procs")).is_ok_and(|processes| processes.lines().count() == 1)
}
