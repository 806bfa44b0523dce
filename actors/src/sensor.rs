//! Measures the machine's load.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Instant;

use parking_lot::Mutex;
use sysinfo::{Disks, ProcessRefreshKind, ProcessesToUpdate, System};

use crate::Sample;

pub trait Sensor: Send + Sync {
    /// `directories` are the roots of the local stores. This may block.
    fn sample(&self, psi_file: &Path, directories: &[PathBuf]) -> Sample;
}

#[derive(Default)]
pub struct SystemSensor(Mutex<State>);

#[derive(Default)]
struct State {
    system: Option<System>,
    previous: Option<Counters>,
    reported_missing: BTreeSet<&'static str>,
}

/// Bytes moved so far.
struct Counters {
    at: Instant,
    by_device: BTreeMap<std::ffi::OsString, u64>,
    own: u64,
}

fn parse_psi(text: &str) -> Option<f64> {
    let line = text.lines().find(|line| line.starts_with("some "))?;
    line.split_whitespace().find_map(|pair| pair.strip_prefix("avg10="))?.parse().ok()
}

impl Counters {
    fn foreign_rate_since(&self, earlier: &Counters) -> f64 {
        let moved = |(device, now): (_, &u64)| Some(now.saturating_sub(*earlier.by_device.get(device)?));
        let all: u64 = self.by_device.iter().filter_map(moved).sum();
        all.saturating_sub(self.own.saturating_sub(earlier.own)) as f64 / (self.at - earlier.at).as_secs_f64().max(1e-3)
    }
}

/// What this process has sent to block devices; reads from the page cache are not in it.
fn own_bytes(system: &mut System) -> Option<u64> {
    let pid = sysinfo::get_current_pid().ok()?;
    let _ = system.refresh_processes_specifics(
        ProcessesToUpdate::Some(&[pid]),
        false,
        ProcessRefreshKind::nothing().with_disk_usage(),
    );
    system
        .process(pid)
        .map(sysinfo::Process::disk_usage)
        .map(|usage| usage.total_read_bytes + usage.total_written_bytes)
}

impl Sensor for SystemSensor {
    fn sample(&self, psi_file: &Path, directories: &[PathBuf]) -> Sample {
        let mut state = self.0.lock();
        state.system = state.system.take().or_else(|| System::new().ok());
        state.system.iter_mut().for_each(System::refresh_memory);
        let mut sample = Sample {
            io_stall_percent: std::fs::read_to_string(psi_file).ok().as_deref().and_then(parse_psi),
            free_memory: state.system.as_ref().map(System::available_memory).filter(|&bytes| bytes > 0),
            ..Sample::default()
        };

        let disks = Disks::new_with_refreshed_list().ok();
        let mut counters = Counters {
            at: Instant::now(),
            by_device: BTreeMap::new(),
            own: state.system.as_mut().and_then(own_bytes).unwrap_or(0),
        };
        let mut lacks_disk = false;
        for (directory, real) in
            directories.iter().filter_map(|directory| Some((directory, directory.canonicalize().ok()?)))
        {
            let mounts =
                disks.iter().flat_map(|disks| disks.iter()).filter(|disk| real.starts_with(disk.mount_point()));
            let Some(disk) = mounts.max_by_key(|disk| disk.mount_point().as_os_str().len()) else {
                lacks_disk = true;
                continue;
            };
            sample.free_disk.insert(directory.clone(), disk.available_space());
            let moved = disk.usage().total_read_bytes + disk.usage().total_written_bytes;
            counters.by_device.extend((moved > 0).then(|| (disk.name().to_owned(), moved)));
        }
        let has_devices = !counters.by_device.is_empty();
        sample.disk_throughput =
            state.previous.as_ref().filter(|_| has_devices).map(|earlier| counters.foreign_rate_since(earlier));
        state.previous = Some(counters);

        let missing = [
            ("psi", sample.io_stall_percent.is_none()),
            ("free_memory", sample.free_memory.is_none()),
            ("free_disk", lacks_disk),
            ("disk_throughput", !has_devices && (lacks_disk || !sample.free_disk.is_empty())),
        ];
        for (signal, _) in
            missing.into_iter().filter(|(signal, is_missing)| *is_missing && state.reported_missing.insert(signal))
        {
            tracing::warn!(signal, "a pressure signal is missing");
        }
        sample
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_bytes_are_not_load() {
        let at = Instant::now();
        let counters = |seconds, all, own| Counters {
            at: at + std::time::Duration::from_secs(seconds),
            by_device: [("sda".into(), all)].into(),
            own,
        };
        assert_eq!(counters(2, 1100, 410).foreign_rate_since(&counters(0, 100, 10)), 300.0);
    }
}
