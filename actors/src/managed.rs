//! One dataset under the supervisor: when to survey, start a cycle and publish, and what each outcome means.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::Moment;
use compactd_storage::{Clock, Dataset, Error, ErrorKind, Published, Refusal, Result, Survey, Task, Tenure};
use tokio::time::Instant;

use crate::board::PublishRecord;
use crate::cycle::{Batch, Cycle};
use crate::planning::{Circumstances, GroupId, group_id};
use crate::quarantine::{Quarantine, back_off};
use crate::worker::Outcome;
use crate::{DatasetBoard, DatasetSpec, Deferral, FieldSummary, Plan, Report};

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
    waited: BTreeMap<GroupId, u32>,
    /// The latest version seen or published, and when we first saw the latest that is not ours.
    version: Option<String>,
    changed_at: Instant,
    /// When the latest survey began, and how long the dataset had been quiet by then.
    surveyed_at: Instant,
    quiet_for: Duration,
    /// The load that holds merges back, and the longest that it may.
    pressure: Option<Deferral>,
    max_deferral: Duration,
    yielding_since: Option<Instant>,
    /// The latest news of the lease, if one is needed.
    tenure: Option<Tenure>,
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
            waited: BTreeMap::new(),
            version: None,
            changed_at: Instant::now(),
            surveyed_at: Instant::now(),
            quiet_for: Duration::ZERO,
            pressure: None,
            max_deferral: Duration::ZERO,
            yielding_since: None,
            tenure: None,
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

    pub fn start_survey(&mut self) {
        self.surveyed_at = Instant::now();
        self.next_survey = self.surveyed_at + self.interval;
    }

    pub fn lease_duration(&self) -> Option<Duration> {
        self.spec.publish.lease.filter(|_| !self.is_one_shot)
    }

    fn is_active(&self) -> bool {
        self.lease_duration().is_none() || self.tenure == Some(Tenure::Held)
    }

    pub fn holds_lease(&self) -> bool {
        self.tenure == Some(Tenure::Held)
    }

    pub fn lease_tried(&mut self, outcome: Result<Tenure>) {
        let tenure = match outcome {
            Ok(tenure) => tenure,
            // Nobody else is known to have it, so work goes on as before.
            Err(error) => return self.fail("renewing the lease", error),
        };
        let owner = match &tenure {
            Tenure::Held => None,
            Tenure::Elsewhere { owner, .. } => Some(owner.clone()),
        };
        if owner.is_none() && !self.holds_lease() {
            log!(info, self, "took the lease");
            self.next_survey = Instant::now();
        }
        self.tenure = Some(tenure);
        self.board.update(|status| (status.is_active, status.lease_owner) = (owner.is_none(), owner));
        if !self.is_active() {
            self.defer(Some(Deferral::Standby));
        }
    }

    pub fn set_pressure(&mut self, pressure: Option<Deferral>, max_deferral: Duration) {
        if pressure.is_none() && self.yielding_since.take().is_some() {
            self.next_survey = Instant::now();
        }
        (self.pressure, self.max_deferral) = (pressure, max_deferral);
    }

    /// Whether new merges have to wait for the load to pass.
    fn must_yield(&mut self, is_forced: &mut bool) -> bool {
        let Some(reason) = self.pressure else { return false };
        let deadline = *self.yielding_since.get_or_insert_with(Instant::now) + self.max_deferral;
        *is_forced |= deadline <= Instant::now();
        // Merges only ever take space, so waiting longer is no reason to fill a disk.
        if *is_forced && reason != Deferral::DiskSpace {
            self.yielding_since = None;
            return false;
        }
        if !*is_forced {
            self.next_survey = self.next_survey.min(deadline);
        }
        self.defer(Some(reason));
        true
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

    /// Shows a survey, and returns what its plan has to take into account.
    pub fn surveyed(&mut self, dataset: Arc<dyn Dataset>, survey: &Survey, fields: Vec<FieldSummary>) -> Circumstances {
        let is_own = self.board.update(|status| {
            (status.format, status.store) = (Some(dataset.format()), Some(dataset.store().clone()));
            (status.version, status.fields, status.lineage) = (Some(survey.version.clone()), fields, survey.lineage);
            status.last_survey = Some(self.now_seconds());
            status.is_active = self.is_active();
            status.recent_publishes.front().is_some_and(|publish| publish.version == survey.version)
        });
        if self.version.replace(survey.version.clone()).as_ref() != Some(&survey.version) && !is_own {
            self.changed_at = Instant::now();
        }
        self.quiet_for = self.surveyed_at.saturating_duration_since(self.changed_at);
        self.dataset = Some(dataset);
        self.excluded = self.quarantine.waiting(survey);
        let moment = Moment { now: self.clock.now(), quiet_for: self.quiet_for };
        Circumstances { moment, excluded: self.excluded.clone(), waited: self.waited.clone() }
    }

    pub fn planned(&mut self, plan: Plan) {
        for refusal in plan.refused.iter().filter(|refusal| !self.is_one_shot && !self.refused_fields.contains(refusal))
        {
            log!(error, self, field = refusal.field, cause = refusal.cause, "quarantined a field");
        }
        self.refused_fields = plan.refused.clone();
        self.board.update(|status| {
            (status.backlog_merges, status.backlog_bytes) =
                ((plan.tasks.len() + plan.postponed.len()) as u64, plan.bytes());
        });
        if self.cycle.is_some() {
            return self.show_quarantine();
        }
        self.quarantine.retain(&self.excluded, plan.tasks.iter().chain(&plan.postponed));
        self.show_quarantine();
        if let Some(refusal) = plan.refused.first().filter(|_| !self.spec.publish.skip_refused) {
            return self.fail("the plan", Error::refused(refusal));
        }
        if !self.is_active() {
            // A standby's job is to survey, and that has worked.
            return self.board.update(|status| status.error = status.error.take().filter(|_| self.tenure.is_none()));
        }
        if let Some(reason) = plan.survey.locked.filter(|_| plan.has_work() || self.is_one_shot) {
            return self.wait_for_lock(Error::new(ErrorKind::Locked, reason));
        }
        // Merging later, just before the publish, takes in more fragments for the same rewrite.
        if let Some(due) = self.publish_due().filter(|_| plan.has_work()) {
            self.next_survey = self.next_survey.min(due);
            return self.defer(Some(Deferral::PublishInterval));
        }
        let mut is_forced = false;
        if !plan.tasks.is_empty() && self.must_yield(&mut is_forced) {
            return;
        }
        let passed_over = plan.postponed.iter().map(group_id);
        self.waited = passed_over.map(|id| (id.clone(), self.waited.get(&id).map_or(1, |cycles| cycles + 1))).collect();
        if !plan.tasks.is_empty() && !self.is_one_shot {
            log!(info, self, merges = plan.tasks.len(), bytes = plan.bytes(), "planned");
        }
        self.has_failed = false;
        self.defer(None);
        self.cycle.insert(Cycle::new(plan)).is_forced = is_forced;
    }

    fn wait_for_lock(&mut self, error: Error) {
        if self.is_one_shot {
            return self.fail("a publish", error);
        }
        self.board.update(|status| status.error = Some(error.to_string()));
        self.defer(Some(Deferral::Locked));
    }

    fn show_quarantine(&self) {
        let quarantined = self.refused_fields.iter().cloned().chain(self.quarantine.refusals()).collect();
        self.board.update(|status| status.quarantined = quarantined);
    }

    /// When the next publish is allowed, if not now.
    fn publish_due(&self) -> Option<Instant> {
        self.last_publish.map(|last| last + self.spec.publish.min_interval).filter(|due| *due > Instant::now())
    }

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
        let is_active = self.is_active();
        match &mut self.cycle {
            Some(cycle) if !is_active => cycle.abandon(),
            Some(cycle) if self.spec.publish.keeps_edits && !cycle.is_merging() => cycle.keep_edits(),
            _ => {}
        }
        let Some(cycle) = self.cycle.as_ref().filter(|_| self.outcome.is_none()) else { return false };
        let is_ready = match (&cycle.batch, cycle.first_finished_at) {
            (Some(batch), _) => !batch.is_in_flight && self.retry_publish_at <= Instant::now(),
            (None, Some(since)) => !cycle.is_merging() || (!self.is_one_shot && since.elapsed() >= PART_AGE),
            (None, None) => false,
        };
        if !is_ready {
            return false;
        }
        let is_merging = cycle.is_merging();
        let obstacle = match self.spec.publish.after_quiet {
            _ if self.publish_due().is_some() => Some(Deferral::PublishInterval),
            Some(quiet) if self.quiet_for < quiet => {
                // Only a survey that begins after the quiet time can show that it was quiet.
                if self.surveyed_at < self.changed_at + quiet {
                    self.next_survey = self.next_survey.min(self.changed_at + quiet);
                }
                Some(Deferral::WriterActive)
            }
            _ => None,
        };
        if obstacle.is_some() && !is_merging {
            self.defer(obstacle);
        }
        obstacle.is_none()
    }

    /// The version that a publish expects, and how often it may go on to a newer one.
    pub fn publish_terms(&self, cycle_base: &str) -> (String, u32) {
        match self.version.as_ref().filter(|_| self.spec.publish.after_quiet.is_some()) {
            Some(quiet_version) => (quiet_version.clone(), 0),
            None => (cycle_base.to_owned(), self.spec.publish.retries),
        }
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
            ErrorKind::Conflict if self.spec.publish.after_quiet.is_some() => {
                (self.quiet_for, self.next_survey) = (Duration::ZERO, Instant::now())
            }
            ErrorKind::Conflict if !self.is_one_shot => {
                log!(warn, self, "keeps losing the CAS; pausing before the next try")
            }
            ErrorKind::Locked => self.wait_for_lock(error),
            ErrorKind::Refused | ErrorKind::Usage | ErrorKind::Expired => {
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
        self.next_survey = Instant::now();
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
