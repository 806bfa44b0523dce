//! Giving work to the workers and publishers, and taking it back from those that fail.

use std::ops::Bound;
use std::sync::Arc;

use compactd_storage::{Dataset, Error, JobIo, Meter, Result, Task};
use ractor::ActorId;

use super::{Entry, Message, State};
use crate::board::RunningMerge;
use crate::crew::{Assignment, Serial};
use crate::publisher::{PublishRequest, Publisher};
use crate::worker::{Job, Outcome};

impl State {
    pub(super) async fn dispatch(&mut self) {
        for position in 0..self.limits.workers() {
            let Some(worker) = self.crew.idle(position, self.myself.get_cell(), self.runtime.executor).await else {
                continue;
            };
            let Some((serial, dataset, tasks)) = self.next_job() else { return };
            let (managed, id) = (&self.entries[&serial].managed, worker.get_id());
            let running = tasks.iter().map(|task| RunningMerge {
                worker: position,
                field: task.field().name.clone(),
                group: task.group().key.clone(),
                inputs: task.merge.inputs.len(),
                bytes: task.merge.bytes,
                started: managed.now_seconds(),
            });
            managed.board.update(|status| status.running.extend(running));
            let io = JobIo::new(
                dataset.store(),
                Meter::within(&managed.board.meter, &self.throttles),
                self.limits.job_memory(),
            );
            let reply = self.reply_with(move |outcomes| Message::JobEnded(id, outcomes));
            let job = Job { dataset, tasks, io, reply };
            self.crew.assign(position, serial, &job);
            // If the worker has just died, its death notice returns the job.
            drop(worker.cast(job));
        }
    }

    pub(super) fn replace_stalled_workers(&mut self) {
        let mut is_crowded =
            self.entries.iter().any(|(&serial, entry)| entry.managed.wants_worker() && !self.crew.has_job_of(serial));
        while let Some((position, stall)) =
            self.crew.find_stalled(self.limits.stall_timeout, std::mem::take(&mut is_crowded))
        {
            self.runtime.board.count_restart();
            self.job_ended(
                position,
                Err(Error::unavailable(format!("the worker moved no data for {stall:.0?} and was replaced"))),
            );
        }
    }

    fn next_job(&mut self) -> Option<(Serial, Arc<dyn Dataset>, Vec<Task>)> {
        let later = self.entries.range((Bound::Excluded(self.last_served), Bound::Unbounded));
        let turns: Vec<Serial> =
            later.chain(self.entries.range(..=self.last_served)).map(|(serial, _)| *serial).collect();
        turns.into_iter().find_map(|serial| {
            let managed = &mut self.entries.get_mut(&serial)?.managed;
            let dataset = managed.dataset.clone()?;
            let tasks = Some(managed.start_job(self.limits.workers())).filter(|tasks| !tasks.is_empty())?;
            self.last_served = serial;
            Some((serial, dataset, tasks))
        })
    }

    /// `Err` means that the worker is lost, and its job with it.
    pub(super) fn job_ended(&mut self, position: usize, outcomes: Result<Vec<Outcome>>) {
        let Some(Assignment { serial, tasks, .. }) = self.crew.release(position, outcomes.is_err()) else { return };
        let Some(Entry { managed, .. }) = self.entries.get_mut(&serial) else { return };
        managed.board.update(|status| status.running.retain(|merge| merge.worker != position));
        match outcomes {
            Ok(outcomes) => managed.job_ended(tasks, outcomes),
            Err(error) => managed.job_lost(tasks, error),
        }
    }

    pub(super) async fn publish(&mut self, serial: Serial) {
        let reply = self.reply_with(move |outcome| Message::PublishEnded(serial, outcome));
        let Some(Entry { managed, publisher, calls, .. }) = self.entries.get_mut(&serial) else { return };
        if !managed.wants_publish() {
            return;
        }
        let (base, retries) = managed.publish_terms(managed.cycle.as_ref().map_or("", |cycle| &cycle.base));

        let create =
            || Publisher { calls: calls.clone(), entropy: self.runtime.entropy.clone(), board: managed.board.clone() };
        let publisher = publisher.get(self.myself.get_cell(), create).await;
        let (Some(publisher), Some(dataset), Some(cycle)) = (publisher, managed.dataset.clone(), &mut managed.cycle)
        else {
            return;
        };

        let batch = cycle.seal_batch();
        let request = PublishRequest {
            dataset,
            edits: batch.edits.clone(),
            base,
            retries,
            timeout: self.limits.stall_timeout,
            reply,
        };
        batch.is_in_flight = publisher.cast(request).is_ok();
    }

    pub(super) fn child_died(&mut self, child: ActorId, cause: &str) {
        self.runtime.board.count_restart();
        let crash = |role: &str| Error::unavailable(format!("the {role} panicked: {cause}"));
        if let Some(position) = self.crew.position_of(child) {
            self.job_ended(position, Err(crash("worker")));
        }
        let is_planner = self.planner.is(child);
        if is_planner {
            self.planner.retire();
        }
        for entry in self.entries.values_mut() {
            if is_planner && entry.inquiry.take_if(|inquiry| inquiry.survey.is_none()).is_some() {
                entry.managed.fail_as("crash", "planning", crash("policy actor"));
            } else if entry.publisher.is(child) {
                entry.publisher.retire();
                entry.managed.publish_ended(Err(crash("publisher")));
            }
        }
    }
}
