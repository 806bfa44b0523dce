//! Takes samples of the load on the machine, in the process's cgroups and on the stores' disks.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::probes::Probes;
use super::system::cpu::CpuTimes;
use super::system::disk::{FileSystem, Traffic};
use super::system::{Cgroups, SystemFiles, io_stall, memory};
use crate::settings::PressureRules;
use crate::status::{PressureSample, Signal};

/// A thread that is stuck in a system call cannot be cancelled. This bounds how many a dead `psi_file` can take.
const MOST_THREADS: usize = 64;
/// Rates are measured over at least this time.
const SHORTEST_WINDOW: Duration = Duration::from_millis(200);
/// How long a sample waits for a file system. The monitor must not find the whole sample late because of it.
const DISK_PATIENCE: Duration = Duration::from_secs(1);

/// Takes samples of the machine's load.
pub trait Sensor: Send + Sync {
    /// `directories` are the roots of the local stores. The answer may never come; the caller then drops the future
    /// and asks again.
    fn sample(&self, rules: &PressureRules, directories: Vec<PathBuf>) -> BoxFuture<'static, PressureSample>;
}

/// The sensor of a real machine.
#[derive(Clone)]
pub struct SystemSensor {
    files: SystemFiles,
    /// Never locked during a system call, so that a sample which hangs does not hold up the next.
    carried: Arc<Mutex<Carried>>,
    threads: Arc<Semaphore>,
}

/// What one sample leaves for the next.
#[derive(Default)]
struct Carried {
    counters: Option<Counters>,
    probes: Probes,
}

/// The totals from which rates are worked out.
#[derive(Clone)]
struct Counters {
    at: Instant,
    traffic: Result<Traffic, String>,
    cpu: Result<Option<CpuTimes>, String>,
}

impl SystemSensor {
    /// `root` holds `proc` and `sys`.
    pub fn under(root: &Path) -> SystemSensor {
        let threads = Arc::new(Semaphore::new(MOST_THREADS));
        SystemSensor { files: SystemFiles::under(root), carried: Arc::default(), threads }
    }

    /// This may block for ever.
    fn take_sample(&self, rules: &PressureRules, roots: &[PathBuf]) -> PressureSample {
        let (mut sample, cgroups) = (PressureSample::default(), Cgroups::read(&self.files));
        let mut directories = roots.to_vec();
        directories.extend(rules.scratch_dir.iter().filter(|scratch_dir| !roots.contains(scratch_dir)).cloned());
        let mut file_systems = self.measure_space(&mut sample, &directories);
        // The traffic on the scratch directory's disk is no reason for a local store to wait.
        file_systems.retain(|(directory, _)| roots.contains(directory));
        self.measure_rates(&mut sample, &cgroups, &file_systems);
        self.measure_memory(&mut sample, &cgroups);
        let stalled = match &rules.psi_file {
            Some(path) => io_stall::percent_in(path),
            None => io_stall::percent(&self.files, &cgroups),
        };
        sample.io_stall_percent = sample.or_missing(Signal::Psi, None, stalled);
        sample
    }

    /// Returns the file systems that have answered, each with its directory.
    fn measure_space(&self, sample: &mut PressureSample, directories: &[PathBuf]) -> Vec<(PathBuf, FileSystem)> {
        let mut probes = std::mem::take(&mut self.carried.lock().probes);
        let mut answers = probes.ask(directories, DISK_PATIENCE, FileSystem::of);
        self.carried.lock().probes = probes;

        let mut file_systems = Vec::new();
        for directory in directories {
            let answer = answers.remove(directory).unwrap_or_else(|| {
                sample.unanswered.insert(directory.clone());
                Err("its file system does not answer".to_owned())
            });
            let Some(file_system) = sample.or_missing(Signal::FreeDisk, Some(directory), answer) else { continue };
            let free_bytes = file_system.free_bytes.ok_or_else(|| "its file system tells no size".to_owned());
            if let Some(free) = sample.or_missing(Signal::FreeDisk, Some(directory), free_bytes) {
                sample.free_disk.insert(directory.clone(), free);
            }
            if let Some(free) = file_system.free_inodes {
                sample.free_inodes.insert(directory.clone(), free);
            }
            file_systems.push((directory.clone(), file_system));
        }
        file_systems
    }

    fn measure_rates(&self, sample: &mut PressureSample, cgroups: &Cgroups, file_systems: &[(PathBuf, FileSystem)]) {
        let read = || Counters {
            at: Instant::now(),
            traffic: Traffic::read(&self.files),
            cpu: CpuTimes::read(&self.files, cgroups),
        };
        // A rate needs two readings, and the first sample has to have one too.
        let earlier = self.carried.lock().counters.take();
        let earlier = earlier.unwrap_or_else(read);
        std::thread::sleep(SHORTEST_WINDOW.saturating_sub(earlier.at.elapsed()));
        let now = read();
        self.carried.lock().counters = Some(now.clone());
        let elapsed = now.at - earlier.at;

        let mut devices = BTreeSet::new();
        for (directory, file_system) in file_systems {
            let traffic = now.traffic.as_ref().map_err(String::clone);
            let device = traffic.and_then(|traffic| traffic.device_of(file_system, &self.files));
            devices.extend(sample.or_missing(Signal::DiskThroughput, Some(directory), device));
        }
        if !devices.is_empty()
            && let (Ok(now), Ok(earlier)) = (&now.traffic, &earlier.traffic)
        {
            sample.disk_throughput = Some(now.rate_of_others(earlier, &devices, elapsed));
        }
        let cpu = sample.or_missing(Signal::Cpu, None, now.cpu).flatten();
        if let (Some(now), Ok(Some(earlier))) = (cpu, &earlier.cpu) {
            sample.cpu_quota_percent = now.percent_of_others(earlier, elapsed);
        }
    }

    fn measure_memory(&self, sample: &mut PressureSample, cgroups: &Cgroups) {
        sample.machine_free_memory = sample.or_missing(Signal::FreeMemory, None, memory::free_on_machine(&self.files));
        let tightest = memory::tightest_cgroup(&self.files, cgroups);
        sample.cgroup_memory = sample.or_missing(Signal::CgroupMemory, None, tightest).flatten();
        let in_cgroup = sample.cgroup_memory.map(|memory| memory.free);
        sample.free_memory = [sample.machine_free_memory, in_cgroup].into_iter().flatten().min();
    }
}

impl Sensor for SystemSensor {
    fn sample(&self, rules: &PressureRules, directories: Vec<PathBuf>) -> BoxFuture<'static, PressureSample> {
        let (sensor, rules) = (self.clone(), rules.clone());
        let sample = async move {
            let (permit, (sender, answer)) = (sensor.threads.clone().acquire_owned().await, oneshot::channel());
            // Not one of the runtime's threads, which the process would wait for when it exits.
            let _ = std::thread::Builder::new().name("sensor".to_owned()).spawn(move || {
                let _ = sender.send(sensor.take_sample(&rules, &directories));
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
