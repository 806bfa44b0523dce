//! Measures the machine's load.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use sysinfo::{DiskRefreshKind, Disks, ProcessRefreshKind, ProcessesToUpdate, System};
use tokio::sync::{Semaphore, oneshot};

use crate::status::PressureSample;

/// A thread that is stuck in a system call cannot be cancelled. This bounds how many a dead mount can take.
const MOST_THREADS: usize = 64;
/// Throughput is measured over at least this time.
const SHORTEST_WINDOW: Duration = Duration::from_millis(200);

/// Takes samples of the machine's load.
pub trait Sensor: Send + Sync {
    /// `directories` are the roots of the local stores. The answer may never come, as from a dead mount; the caller
    /// then drops the future and asks again.
    fn sample(&self, psi_file: PathBuf, directories: Vec<PathBuf>) -> BoxFuture<'static, PressureSample>;
}

/// The sensor of a real machine.
pub struct SystemSensor {
    /// Never locked during a system call, so that a sample which hangs does not hold up the next.
    memory: Arc<Mutex<Memory>>,
    threads: Arc<Semaphore>,
}

impl Default for SystemSensor {
    fn default() -> SystemSensor {
        SystemSensor { memory: Arc::default(), threads: Arc::new(Semaphore::new(MOST_THREADS)) }
    }
}

/// What one sample leaves for the next.
#[derive(Default)]
struct Memory {
    previous: Option<Counters>,
    reported_missing: BTreeSet<&'static str>,
}

/// Bytes moved so far.
#[derive(Clone)]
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

/// What the disks under the stores say at one moment.
struct DiskReading {
    free: BTreeMap<PathBuf, u64>,
    counters: Counters,
    /// Whether some store is on no disk that the system lists.
    lacks_disk: bool,
}

/// Asks only the stores' own mounts, since any other may be dead.
fn read_disks(system: Option<&mut System>, directories: &[PathBuf]) -> DiskReading {
    let mut disks = Disks::new_with_refreshed_list_specifics(DiskRefreshKind::nothing()).ok();
    let counters =
        Counters { at: Instant::now(), by_device: BTreeMap::new(), own: system.and_then(own_bytes).unwrap_or(0) };
    let mut reading = DiskReading { free: BTreeMap::new(), counters, lacks_disk: false };
    for directory in directories {
        let Ok(real) = directory.canonicalize() else { continue };
        let mounts =
            disks.iter_mut().flat_map(|disks| disks.iter_mut()).filter(|disk| real.starts_with(disk.mount_point()));
        let Some(disk) = mounts.max_by_key(|disk| disk.mount_point().as_os_str().len()) else {
            reading.lacks_disk = true;
            continue;
        };
        let _ = disk.refresh_specifics(DiskRefreshKind::nothing().with_storage().with_io_usage());
        if disk.total_space() == 0 {
            reading.lacks_disk = true;
            continue;
        }
        reading.free.insert(directory.clone(), disk.available_space());
        let moved = disk.usage().total_read_bytes + disk.usage().total_written_bytes;
        if moved > 0 {
            reading.counters.by_device.insert(disk.name().to_owned(), moved);
        }
    }
    reading
}

/// This may block for ever.
fn take_sample(memory: &Mutex<Memory>, psi_file: &Path, directories: &[PathBuf]) -> PressureSample {
    let mut system = System::new().ok();
    let mut disks = read_disks(system.as_mut(), directories);
    let has_devices = !disks.counters.by_device.is_empty();
    let mut disk_throughput = None;
    if has_devices {
        // A rate needs two readings, and the first sample of a disk has to have one too.
        let previous = memory.lock().previous.take();
        let previous = previous.filter(|previous| previous.by_device.keys().eq(disks.counters.by_device.keys()));
        let earlier = previous.unwrap_or_else(|| disks.counters.clone());
        if let Some(rest) = SHORTEST_WINDOW.checked_sub(earlier.at.elapsed()) {
            std::thread::sleep(rest);
            disks = read_disks(system.as_mut(), directories);
        }
        disk_throughput = Some(disks.counters.foreign_rate_since(&earlier));
    }
    if let Some(system) = &mut system {
        system.refresh_memory();
    }
    let sample = PressureSample {
        io_stall_percent: std::fs::read_to_string(psi_file).ok().as_deref().and_then(parse_psi),
        disk_throughput,
        free_memory: system.as_ref().map(System::available_memory).filter(|&bytes| bytes > 0),
        free_disk: disks.free,
    };

    let mut memory = memory.lock();
    memory.previous = Some(disks.counters);
    let signals = [
        ("psi", sample.io_stall_percent.is_none()),
        ("free_memory", sample.free_memory.is_none()),
        ("free_disk", disks.lacks_disk),
        ("disk_throughput", !has_devices && (disks.lacks_disk || !sample.free_disk.is_empty())),
    ];
    for (signal, is_missing) in signals {
        if is_missing && memory.reported_missing.insert(signal) {
            tracing::warn!(signal, "a pressure signal is missing");
        }
    }
    sample
}

impl Sensor for SystemSensor {
    fn sample(&self, psi_file: PathBuf, directories: Vec<PathBuf>) -> BoxFuture<'static, PressureSample> {
        let (memory, threads) = (self.memory.clone(), self.threads.clone());
        let sample = async move {
            let (permit, (sender, answer)) = (threads.acquire_owned().await, oneshot::channel());
            // Not one of the runtime's threads, which the process would wait for when it exits.
            let _ = std::thread::Builder::new().name("sensor".to_owned()).spawn(move || {
                let _ = sender.send(take_sample(&memory, &psi_file, &directories));
                drop(permit);
            });
            match answer.await {
                Ok(sample) => sample,
                // The thread did not start, or has panicked. That is no sample, as with one that hangs.
                Err(_) => std::future::pending().await,
            }
        };
        sample.boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_bytes_are_not_load() {
        let at = Instant::now();
        let counters = |seconds, all, own| Counters {
            at: at + Duration::from_secs(seconds),
            by_device: [("sda".into(), all)].into(),
            own,
        };
        assert_eq!(counters(2, 1100, 410).foreign_rate_since(&counters(0, 100, 10)), 300.0);
    }
}
