//! The steps from a queued task to a finished one.

use std::time::Duration;

use compactd_storage::{Error, ErrorKind, Refusal, Result, Task};

use super::quarantine::Fault;
use super::{DatasetState, Life, Round};
use crate::dataset::protocol::{AssignmentId, Command, Mode, Notice};
use crate::policy::{group_id, is_probe};
use crate::pressure::Load;
use crate::status::{Deferral, FailureKind, Stage};
use crate::worker::Outcome;

/// After so many failed assignments in a row, it is the store that fails and not some input.
const MOST_FAILURES_IN_A_ROW: u32 = 3;
/// The same where there is reason to try longer: in a one-shot run, which has no later round, and in a group that is
/// known to have unreadable inputs.
const MOST_FAILURES_OF_INPUTS_IN_A_ROW: u32 = 16;

impl DatasetState {
    pub(super) fn apply_load(&mut self, now: Duration) {
        if self.load.load() == Load::High(Deferral::DiskSpace) {
            // Paused, they would keep the space that their outputs have taken so far.
            for (id, tasks) in self.tasks.take_all_running() {
                self.commands.push(Command::Cancel(id));
                let error = Error::unavailable("it was stopped, because the disk has less room than `min_free_disk`");
                self.assignment_failed(now, tasks, FailureKind::Store, error);
            }
        }
        if self.round == Round::Open && self.tasks.num_queued() == 0 {
            self.round = Round::Closed;
        }
        let num_queued = if self.round == Round::Open { self.tasks.num_queued() } else { 0 };
        let num_wanted = num_queued + usize::from(self.wants_lineage_cut());
        self.load.update(now, self.settings.max_deferral, num_wanted, self.tasks.is_running());
        self.commands.extend(self.load.switch_pause().map(Command::Pause));
    }

    pub(super) fn request_worker(&mut self, now: Duration) {
        if self.tasks.num_queued() > 0 && !self.tasks.awaits_worker && self.start_obstacle(now).is_none() {
            self.tasks.awaits_worker = true;
            self.commands.push(Command::RequestWorker);
        }
    }

    pub(super) fn worker_granted(&mut self, now: Duration) {
        self.tasks.awaits_worker = false;
        if self.life == Life::Running
            && self.start_obstacle(now).is_none()
            && let Some((id, tasks)) =
                self.tasks.assign(now, self.settings.workers, |task| self.quarantine.concerns(task))
        {
            self.load.started(tasks.len());
            self.commands.push(Command::Assign(id, tasks));
        } else {
            self.commands.push(Command::ReturnWorker);
        }
    }

    pub(super) fn assignment_ended(&mut self, now: Duration, id: AssignmentId, outcomes: Result<Vec<Outcome>>) {
        let Some((tasks, written)) = self.tasks.take_running(now, id) else {
            // It was cancelled just too late.
            let edits = outcomes.into_iter().flatten().filter_map(Outcome::into_edit);
            return self.commands.push(Command::Discard(edits.collect()));
        };
        let outcomes = match outcomes {
            Ok(outcomes) => outcomes,
            Err(error) => return self.assignment_failed(now, tasks, FailureKind::Crash, error),
        };
        let (mut has_merged, mut faults) = (false, Vec::new());
        // From the last, so that the tasks which return to the queue keep their order.
        for (task, outcome) in tasks.into_iter().zip(outcomes).rev() {
            match outcome {
                Outcome::Merged { edit, .. } if is_probe(&task) => {
                    has_merged = true;
                    self.quarantine.probe_passed(&task);
                    self.commands.push(Command::Discard(vec![edit]));
                    self.plan_again(now, &task);
                }
                Outcome::Merged { edit, duration } => {
                    has_merged = true;
                    self.quarantine.passed(&task, Stage::Merge);
                    self.tell(Notice::Merged { task: task.clone(), duration });
                    self.tasks.finish(task, edit, written);
                }
                Outcome::NotStarted => self.return_to_queue(task),
                Outcome::Failed { error, input } => faults.push((task, Fault { stage: Stage::Merge, error, input })),
            }
        }
        if has_merged {
            self.tasks.failed_in_a_row = 0;
        }
        let mut store_failure = None;
        for (task, fault) in faults.into_iter().rev() {
            store_failure = self.set_aside(now, &task, fault).or(store_failure);
        }
        if let Some(error) = store_failure {
            self.count_failed_assignment(FailureKind::of(&error), error);
        }
        self.review_merge_health();
    }

    fn return_to_queue(&mut self, task: Task) {
        // The round may have closed only because this task had left the queue.
        if self.round == Round::Closed && self.tasks.num_queued() == 0 {
            self.round = Round::Open;
        }
        self.tasks.requeue(task);
    }

    /// For an assignment that has no outcomes.
    fn assignment_failed(&mut self, now: Duration, tasks: Vec<Task>, kind: FailureKind, error: Error) {
        for task in tasks {
            let fault = Fault { stage: Stage::Merge, error: error.clone(), input: None };
            self.strike(now, &task, fault, false);
        }
        self.tasks.failed_in_a_row += 1;
        self.fail_as(kind, Stage::Merge, "a merge", error);
    }

    fn count_failed_assignment(&mut self, kind: FailureKind, error: Error) {
        self.tasks.failed_in_a_row += 1;
        if self.settings.mode == Mode::OneShot {
            if self.tasks.failed_in_a_row >= MOST_FAILURES_OF_INPUTS_IN_A_ROW {
                self.fail_as(kind, Stage::Merge, "a merge", error);
            }
            return;
        }
        self.fail_as(kind, Stage::Merge, "a merge", error);
        if self.tasks.failed_in_a_row >= MOST_FAILURES_IN_A_ROW && self.round == Round::Open {
            self.round = Round::BrokenOff;
        }
    }

    /// Deals with a task that has failed. Returns its error if the store may be at fault rather than the data.
    pub(super) fn set_aside(&mut self, now: Duration, task: &Task, fault: Fault) -> Option<Error> {
        let error = fault.error.clone();
        let is_about_data = error.kind().sets_work_aside();
        let refusal = Refusal::of_task(task, &error);
        // Unreadable inputs come in numbers, and two tries for each would keep their neighbours waiting for long.
        let is_one_of_several = fault.input.is_some()
            && self.quarantine.has_named_neighbour(task)
            && self.tasks.failed_in_a_row < MOST_FAILURES_OF_INPUTS_IN_A_ROW;
        let mut is_by_name = is_one_of_several || self.quarantine.would_name(task, &fault);
        if self.settings.mode == Mode::OneShot {
            is_by_name = fault.input.is_some();
            let may_skip = self.settings.publish.skip_refused && (is_about_data || is_by_name);
            // A fault of our own says nothing against the dataset, so it stops no other work.
            if !may_skip && error.kind() != ErrorKind::Defect {
                self.fail(fault.stage, "a merge", if is_about_data { Error::refused(refusal) } else { error });
                return None;
            }
            self.report.refused.push(refusal.clone());
            self.report.has_unreadable_input |= !is_about_data;
        }
        if is_about_data || is_by_name {
            self.tell(Notice::SetAside(refusal, is_about_data.then(|| FailureKind::of(&error))));
        }
        self.strike(now, task, fault, is_by_name);
        if is_by_name && !is_probe(task) {
            self.plan_again(now, task);
        }
        (!is_about_data).then_some(error)
    }

    pub(super) fn strike(&mut self, now: Duration, task: &Task, mut fault: Fault, mut is_by_name: bool) {
        if is_probe(task) {
            // Whatever went wrong, the input has not shown that it is sound.
            fault.input = task.inputs().next().map(|input| input.identity);
            is_by_name = true;
        }
        // A one-shot run never tries again.
        let delay = if self.settings.mode == Mode::Daemon { self.settings.interval } else { Duration::MAX };
        self.quarantine.strike(now, delay, task, fault, is_by_name);
    }

    /// Has the group of `task` planned anew, now that other inputs are free in it.
    fn plan_again(&mut self, now: Duration, task: &Task) {
        match &mut self.surveys.only {
            Some(only) => drop(only.unplanned.insert(group_id(task))),
            None => {
                self.surveys.outdate_plan();
                self.await_plan(now);
            }
        }
    }

    pub(super) fn review_merge_health(&mut self) {
        if !self.quarantine.has_failed_merge() {
            self.health.recover(Stage::Merge);
        }
    }
}
