//! The workers, and the job that each one has. A slot is the only permit: whatever ends a job frees it.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Meter, Task};
use ractor::{ActorCell, ActorId, ActorRef};
use tokio::time::Instant;

use crate::Executor;
use crate::child::Child;
use crate::quarantine::back_off;
use crate::worker::{Job, Worker};

/// How long a dataset whose store does not answer may keep another one from having any worker.
const CROWDED_PATIENCE: Duration = Duration::from_secs(5);

/// Tells a dataset from an earlier one of the same name, whose answers may still arrive.
pub type Serial = u64;

pub struct Assignment {
    pub serial: Serial,
    pub tasks: Vec<Task>,
    meter: Arc<Meter>,
    progress: u64,
    progressed_at: Instant,
}

#[derive(Default)]
struct Slot {
    worker: Child<Worker>,
    job: Option<Assignment>,
}

#[derive(Default)]
pub struct Crew(Vec<Slot>);

impl Crew {
    /// The worker in slot `position`, if it is alive and has no job.
    pub async fn idle(&mut self, position: usize, supervisor: ActorCell, executor: Executor) -> Option<ActorRef<Job>> {
        self.0.resize_with(self.0.len().max(position + 1), Slot::default);
        let slot = &mut self.0[position];
        if slot.job.is_some() { None } else { slot.worker.get(supervisor, || Worker(executor)).await }
    }

    pub fn assign(&mut self, position: usize, serial: Serial, job: &Job) {
        let (tasks, meter) = (job.tasks.clone(), job.io.meter().clone());
        self.0[position].job = Some(Assignment { serial, tasks, meter, progress: 0, progressed_at: Instant::now() });
    }

    pub fn has_job_of(&self, serial: Serial) -> bool {
        self.0.iter().any(|slot| slot.job.as_ref().is_some_and(|job| job.serial == serial))
    }

    pub fn position_of(&self, worker: ActorId) -> Option<usize> {
        self.0.iter().position(|slot| slot.worker.is(worker))
    }

    /// Frees a slot. A worker that `is_lost` is replaced.
    pub fn release(&mut self, position: usize, is_lost: bool) -> Option<Assignment> {
        let slot = &mut self.0[position];
        if is_lost {
            slot.worker.retire();
        } else {
            slot.worker.succeeded();
        }
        slot.job.take()
    }

    pub fn cancel(&mut self, is_unwanted: impl Fn(Serial) -> bool) {
        for slot in self.0.iter_mut().filter(|slot| slot.job.as_ref().is_some_and(|job| is_unwanted(job.serial))) {
            *slot = Slot::default();
        }
    }

    /// A slot whose job has moved no byte for too long, and for how long.
    pub fn find_stalled(&mut self, timeout: Duration, is_crowded: bool) -> Option<(usize, Duration)> {
        let jobs = self
            .0
            .iter_mut()
            .enumerate()
            .filter_map(|(position, slot)| Some((position, slot.worker.deaths(), slot.job.as_mut()?)));
        let stalls = jobs.filter_map(|(position, deaths, job)| {
            if std::mem::replace(&mut job.progress, job.meter.progress()) != job.progress || job.meter.is_throttled() {
                job.progressed_at = Instant::now();
            }
            // Patience grows with each eviction, or two datasets with slow syncs would evict each other for ever.
            let patience =
                if is_crowded { back_off(CROWDED_PATIENCE, deaths + 1, timeout).min(timeout) } else { timeout };
            Some((position, job.progressed_at.elapsed())).filter(|(_, stall)| *stall >= patience)
        });
        stalls.max_by_key(|(_, stall)| *stall)
    }
}
