//! One dataset under the supervisor: when to survey, start a cycle and publish, and what each outcome means.

macro_rules! log {
    ($level:ident, $managed:expr, $($rest:tt)*) => {
        tracing::$level!(dataset = $managed.spec.id.dataset, r#ref = $managed.spec.id.ref_name, $($rest)*)
    };
}

mod gates;
mod merging;
mod publishing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::Moment;
use compactd_storage::{Clock, Dataset, Edit, Error, ErrorKind, Refusal, Result, Survey, Tenure};
use tokio::time::Instant;

use crate::cycle::Cycle;
use crate::planning::{Circumstances, GroupId, group_id};
use crate::quarantine::Quarantine;
use crate::{DatasetBoard, DatasetSpec, Deferral, FieldSummary, Plan, Report};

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
    /// Edits that will never be published, until the format has been told.
    pub given_up: Vec<Edit>,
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
            given_up: Vec::new(),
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

    pub fn fail(&mut self, stage: &str, error: Error) {
        let kind = match error.kind() {
            ErrorKind::Refused => "refused",
            ErrorKind::Defect => "defect",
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

    fn show_quarantine(&self) {
        let quarantined = self.refused_fields.iter().cloned().chain(self.quarantine.refusals()).collect();
        self.board.update(|status| status.quarantined = quarantined);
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
