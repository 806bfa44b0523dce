//! Handing out jobs, and what their outcomes mean.

use compactd_storage::{Error, ErrorKind, Refusal, Task};

use super::Managed;
use crate::cycle::Cycle;
use crate::worker::Outcome;

impl Managed {
    /// Whether the dataset has merges that only lack a worker.
    pub fn wants_worker(&self) -> bool {
        self.pressure.is_none() && self.cycle.as_ref().is_some_and(Cycle::has_queue)
    }

    pub fn start_job(&mut self, workers: usize) -> Vec<Task> {
        let Some(mut cycle) = self.cycle.take_if(|cycle| cycle.has_queue()) else { return Vec::new() };
        let mut tasks = Vec::new();
        if !self.must_yield(&mut cycle.is_forced) {
            self.defer(None);
            tasks = cycle.start_job(workers, |task| self.quarantine.has_failed(task));
        }
        self.cycle = Some(cycle);
        tasks
    }

    pub fn job_ended(&mut self, tasks: Vec<Task>, outcomes: Vec<Outcome>) {
        let Some(mut cycle) = self.cycle.take() else { return };
        cycle.end_job(&tasks);
        let mut store_failure = None;
        for (task, outcome) in tasks.into_iter().zip(outcomes) {
            match outcome {
                Ok((edit, duration)) => {
                    self.board.durations.merge.record(duration);
                    self.board.update(|status| status.totals.merges += 1);
                    let (inputs, bytes) = (task.merge.inputs.len(), task.merge.bytes);
                    log!(debug, self, field = edit.field, group = edit.group, inputs, bytes, ?duration, "merged");
                    cycle.finish(task, edit);
                }
                Err(error) => {
                    self.quarantine.strike(&task, error.clone(), self.interval);
                    if error.kind().sets_work_aside() {
                        self.refuse(&mut cycle, &task, &error);
                    } else {
                        store_failure = Some(error);
                    }
                }
            }
        }
        self.show_quarantine();
        if let Some(error) = store_failure {
            cycle.abandon_queue();
            self.fail("a merge", error);
        }
        self.cycle = Some(cycle);
    }

    /// A worker died or hung while it had these tasks.
    pub fn job_lost(&mut self, tasks: Vec<Task>, error: Error) {
        self.cycle.iter_mut().for_each(|cycle| cycle.end_job(&tasks));
        tasks.iter().for_each(|task| self.quarantine.strike(task, error.clone(), self.interval));
        self.fail_as("crash", "a merge", error);
    }

    pub(super) fn refuse(&mut self, cycle: &mut Cycle, task: &Task, error: &Error) {
        let refusal = Refusal {
            field: task.field().name.clone(),
            group: Some(task.group().key.clone()),
            cause: error.to_string(),
        };
        // A fault of our own says nothing against the dataset, so it stops no other work.
        let is_defect = error.kind() == ErrorKind::Defect;
        if !self.spec.publish.skip_refused && !is_defect {
            return self.fail("a merge", Error::refused(refusal));
        }
        let kind = if is_defect { "defect" } else { "refused" };
        self.board.update(|status| *status.totals.failures.entry(kind).or_default() += 1);
        if !self.is_one_shot {
            log!(
                error,
                self,
                field = refusal.field,
                group = task.group().key,
                cause = refusal.cause,
                "quarantined a group"
            );
        }
        cycle.report.refused.push(refusal);
    }
}
