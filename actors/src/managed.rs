//! One dataset under the supervisor: when to survey, start a cycle and publish, and what each outcome means.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Clock, Dataset, Error, ErrorKind, Published, Result, Survey, Task};
use tokio::time::Instant;

use crate::board::PublishRecord;
use crate::cycle::{Batch, Cycle};
use crate::planning::GroupId;
use crate::quarantine::{Quarantine, back_off};
use crate::worker::Outcome;
use crate::{DatasetBoard, DatasetSpec, Deferral, FieldSummary, Plan, Refusal, Report};

/// A long backlog is published in parts about this far apart, so that a restart loses little.
const PART_AGE: Duration = Duration::from_secs(60);
const LONGEST_PUBLISH_DELAY: Duration = Duration::from_secs(30);
const RECENT_PUBLISHES: usize = 20;

macro_rules! log {
    ($level:ident, $managed:expr, $($rest:tt)*) => {
        tracing::$level!(dataset = $managed.spec.id.dataset, r#ref = $managed.spec.id.ref_name, $($rest)*)
    };
}

pub struct Managed {
    pub spec: DatasetSpec,
    pub board: Arc<DatasetBoard>,
    pub interval: Duration,
    clock: Arc<dyn Clock>,
    /// One cycle and one publish, and any failure ends it.
    is_one_shot: bool,
    pub dataset: Option<Arc<dyn Dataset>>,
    pub next_survey: Instant,
    /// Rises when a cycle ends. A survey from before then may still show the inputs that it replaced.
    pub epoch: u64,
    pub cycle: Option<Cycle>,
    quarantine: Quarantine,
    /// The groups that were left out of the plan now being made.
    excluded: BTreeSet<GroupId>,
    refused_fields: Vec<Refusal>,
    last_publish: Option<Instant>,
    publish_failures: u32,
    retry_publish_at: Instant,
    has_failed: bool,
    /// How a one-shot cycle ended.
    pub outcome: Option<Result<Report>>,
}

impl Managed {
    pub fn new(
        spec: DatasetSpec,
        board: Arc<DatasetBoard>,
        interval: Duration,
        clock: Arc<dyn Clock>,
        is_one_shot: bool,
    ) -> Managed {
        Managed {
            spec,
            board,
            interval,
            clock,
            is_one_shot,
            dataset: None,
            next_survey: Instant::now(),
            epoch: 0,
            cycle: None,
            quarantine: Quarantine::default(),
            excluded: BTreeSet::new(),
            refused_fields: Vec::new(),
            last_publish: None,
            publish_failures: 0,
            retry_publish_at: Instant::now(),
            has_failed: false,
            outcome: None,
        }
    }

    pub fn now_seconds(&self) -> f64 {
        self.clock.now().as_secs_f64()
    }

    pub fn wants_survey(&self) -> bool {
        self.next_survey <= Instant::now() && !(self.is_one_shot && (self.cycle.is_some() || self.epoch > 0))
    }

    pub fn fail(&mut self, stage: &str, error: Error) {
        let kind = match error.kind() {
            ErrorKind::Refused => "refused",
            ErrorKind::Usage => "config",
            _ => "store",
        };
        self.fail_as(kind, stage, error);
    }

    pub fn fail_as(&mut self, kind: &'static str, stage: &str, error: Error) {
        self.has_failed = true;
        self.board.update(|status| {
            *status.totals.failures.entry(kind).or_default() += 1;
            status.error = Some(error.to_string());
        });
        if self.is_one_shot {
            self.outcome.get_or_insert(Err(error));
        } else {
            log!(error, self, %error, "{stage} failed");
        }
    }

    /// Records why wanted work waits, or that it does not.
    pub fn defer(&self, reason: Option<Deferral>) {
        let reason = reason.map(Deferral::name);
        let is_new = self.board.update(|status| {
            let is_new = std::mem::replace(&mut status.deferred, reason) != reason;
            reason.filter(|_| is_new).map(|reason| *status.totals.deferrals.entry(reason).or_default() += 1).is_some()
        });
        if is_new {
            log!(info, self, reason, "holding work back");
        }
    }

    /// Shows a survey, and returns the groups to leave out of its plan.
    pub fn surveyed(
        &mut self,
        dataset: Arc<dyn Dataset>,
        survey: &Survey,
        fields: Vec<FieldSummary>,
    ) -> BTreeSet<GroupId> {
        self.board.update(|status| {
            (status.format, status.store) = (Some(dataset.format()), Some(dataset.store().clone()));
            (status.version, status.fields) = (Some(survey.version.clone()), fields);
            status.last_survey = Some(self.now_seconds());
        });
        self.dataset = Some(dataset);
        self.excluded = self.quarantine.waiting(survey);
        self.excluded.clone()
    }

    pub fn planned(&mut self, plan: Plan) {
        for refusal in plan.refused.iter().filter(|refusal| !self.is_one_shot && !self.refused_fields.contains(refusal))
        {
            log!(error, self, field = refusal.field, cause = refusal.cause, "quarantined a field");
        }
        self.refused_fields = plan.refused.clone();
        if self.cycle.is_some() {
            return self.show_quarantine();
        }
        self.quarantine.retain(&self.excluded, &plan.tasks);
        self.show_quarantine();
        self.board.update(|status| {
            status.backlog_merges = plan.tasks.len() as u64;
            (status.backlog_bytes, status.planned_bytes) = (plan.bytes(), plan.bytes());
        });
        if let Some(refusal) = plan.refused.first().filter(|_| !self.spec.publish.skip_refused) {
            return self.fail("the plan", Error::refused(refusal));
        }
        // Merging later, just before the publish, takes in more fragments for the same rewrite.
        if let Some(due) = self.publish_due().filter(|_| !plan.tasks.is_empty()) {
            self.next_survey = self.next_survey.min(due);
            return self.defer(Some(Deferral::PublishInterval));
        }
        if !plan.tasks.is_empty() && !self.is_one_shot {
            log!(info, self, merges = plan.tasks.len(), bytes = plan.bytes(), "planned");
        }
        self.has_failed = false;
        self.defer(None);
        self.cycle = Some(Cycle::new(plan));
    }

    fn show_quarantine(&self) {
        let quarantined = self.refused_fields.iter().cloned().chain(self.quarantine.refusals()).collect();
        self.board.update(|status| status.quarantined = quarantined);
    }

    /// When the next publish is allowed, if not now.
    fn publish_due(&self) -> Option<Instant> {
        self.last_publish.map(|last| last + self.spec.publish.min_interval).filter(|due| *due > Instant::now())
    }

    pub fn start_job(&mut self, workers: usize) -> Vec<Task> {
        let must_run_alone = |task: &Task| self.quarantine.has_failed(task);
        self.cycle.as_mut().map(|cycle| cycle.start_job(workers, must_run_alone)).unwrap_or_default()
    }

    pub fn job_ended(&mut self, tasks: Vec<Task>, outcomes: Vec<Outcome>) {
        let Some(mut cycle) = self.cycle.take() else { return };
        cycle.end_job(&tasks);
        let mut store_failure = None;
        for (task, outcome) in tasks.into_iter().zip(outcomes) {
            self.board.update(|status| {
                status.backlog_merges = status.backlog_merges.saturating_sub(u64::from(outcome.is_ok()));
                status.backlog_bytes =
                    status.backlog_bytes.saturating_sub(if outcome.is_ok() { task.merge.bytes } else { 0 });
                status.totals.merges += u64::from(outcome.is_ok());
            });
            match outcome {
                Ok((edit, duration)) => {
                    self.board.durations.merge.record(duration);
                    let (inputs, bytes) = (task.merge.inputs.len(), task.merge.bytes);
                    log!(debug, self, field = edit.field, group = edit.group, inputs, bytes, ?duration, "merged");
                    cycle.finish(task, edit);
                }
                Err(error) => {
                    self.quarantine.strike(&task, error.clone(), self.interval);
                    if error.kind() == ErrorKind::Refused {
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

    fn refuse(&mut self, cycle: &mut Cycle, task: &Task, error: &Error) {
        let refusal = Refusal {
            field: task.field().name.clone(),
            group: Some(task.group().key.clone()),
            cause: error.to_string(),
        };
        if !self.spec.publish.skip_refused {
            return self.fail("a merge", Error::refused(refusal));
        }
        self.board.update(|status| *status.totals.failures.entry("refused").or_default() += 1);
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

    /// Whether finished merges should go to the publisher now.
    pub fn wants_publish(&mut self) -> bool {
        let Some(cycle) = self.cycle.as_ref().filter(|_| self.outcome.is_none()) else { return false };
        if let Some(batch) = &cycle.batch {
            return !batch.is_in_flight && self.retry_publish_at <= Instant::now();
        }
        let Some(first_finished_at) = cycle.first_finished_at else { return false };
        if cycle.is_merging() {
            return !self.is_one_shot && first_finished_at.elapsed() >= PART_AGE && self.publish_due().is_none();
        }
        self.defer(self.publish_due().map(|_| Deferral::PublishInterval));
        self.publish_due().is_none()
    }

    pub fn publish_ended(&mut self, outcome: Result<Published>) {
        let Some(cycle) = &mut self.cycle else { return };
        let error = match outcome {
            Ok(published) => {
                let tasks = cycle.batch.as_mut().map(|batch| std::mem::take(&mut batch.tasks)).unwrap_or_default();
                let (merges, fragments) = cycle.published(&published);
                let is_refused = |task: &Task| {
                    cycle.report.refused.iter().any(|refusal| refusal.group.as_ref() == Some(&task.group().key))
                };
                tasks.iter().filter(|task| !is_refused(task)).for_each(|task| self.quarantine.release(task));
                return self.record_publish(published, merges, fragments);
            }
            Err(error) => error,
        };
        cycle.batch.iter_mut().for_each(|batch| batch.is_in_flight = false);
        self.publish_failures += 1;
        self.retry_publish_at = Instant::now()
            + back_off(self.interval.min(Duration::from_secs(1)), self.publish_failures, LONGEST_PUBLISH_DELAY);
        match error.kind() {
            ErrorKind::Conflict if !self.is_one_shot => {
                log!(warn, self, "keeps losing the CAS; pausing before the next try")
            }
            ErrorKind::Locked if !self.is_one_shot => {
                self.board.update(|status| status.error = Some(error.to_string()));
                self.defer(Some(Deferral::Locked));
            }
            ErrorKind::Refused | ErrorKind::Usage => {
                let Batch { tasks, .. } = cycle.batch.take().unwrap_or_default();
                tasks.iter().for_each(|task| self.quarantine.strike(task, error.clone(), self.interval));
                cycle.abandon_queue();
                self.show_quarantine();
                self.fail("a publish", error);
            }
            _ => self.fail("a publish", error),
        }
    }

    fn record_publish(&mut self, published: Published, merges: u64, fragments_collapsed: u64) {
        self.publish_failures = 0;
        self.defer(None);
        self.show_quarantine();
        let dropped = published.applied.len() as u64 - merges;
        self.board.update(|status| status.totals.merges_dropped += dropped);
        let Some(version) = published.version else { return };
        self.last_publish = Some(Instant::now());
        if !self.is_one_shot {
            log!(info, self, version, merges, dropped, fragments_collapsed, "published");
        }
        self.board.update(|status| {
            status.totals.publishes += 1;
            status.last_success = Some(self.now_seconds());
            status.recent_publishes.push_front(PublishRecord {
                at: self.now_seconds(),
                version,
                merges,
                fragments_collapsed,
            });
            status.recent_publishes.truncate(RECENT_PUBLISHES);
        });
    }

    pub fn end_cycle_if_over(&mut self) {
        let Some(cycle) = self.cycle.take_if(|cycle| cycle.is_over()) else { return };
        let mut report = cycle.report;
        self.epoch += 1;
        if report.manifest.is_some() {
            self.next_survey = Instant::now();
        }
        self.board.update(|status| {
            if !self.has_failed {
                (status.error, status.last_success) = (None, Some(self.now_seconds()));
            }
            report.conflicts = status.totals.conflicts;
        });
        if self.is_one_shot {
            (report.bytes_read, report.bytes_written) =
                (self.board.meter.bytes_read(), self.board.meter.bytes_written());
            self.outcome.get_or_insert(Ok(report));
        }
    }
}
