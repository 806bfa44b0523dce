//! The steps from opening the dataset to a queue of tasks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::Moment;
use compactd_storage::{Error, ErrorKind, Result, Survey};

use super::surveys::{Handle, OnlySurvey, Phase};
use super::tasks::Amount;
use super::{DatasetState, Errand, Round};
use crate::dataset::protocol::{Command, Mode, Notice};
use crate::policy::{GroupId, Plan, PlanContext};
use crate::status::Stage;

/// How soon to look again for a dataset that is not on its disk.
const ABSENT_RETRY_DELAY: Duration = Duration::from_secs(1);

impl DatasetState {
    /// Queued tasks that have waited for a round are planned again first, since more fragments may have come.
    pub(super) fn ask_for_fresh_plan(&mut self, now: Duration) {
        let could_open = self.round == Round::Closed && self.round_obstacle(now).is_none();
        if could_open && self.tasks.num_queued() > 0 && !self.surveys.is_awaited {
            self.await_plan(now);
        }
    }

    pub(super) fn await_plan(&mut self, now: Duration) {
        self.surveys.is_awaited = true;
        self.surveys.start_by(now);
    }

    pub(super) fn survey_if_due(&mut self, now: Duration) {
        if let Some(only) = &mut self.surveys.only {
            // A plan replaces the queue, so this waits until that is empty.
            if self.surveys.phase == Phase::Idle && !only.unplanned.is_empty() && !self.tasks.is_merging() {
                let (survey, groups) = (only.survey.clone(), std::mem::take(&mut only.unplanned));
                self.request_plan(now, survey, Some(groups));
            }
        } else if self.surveys.next_start().is_some_and(|start| start <= now) {
            let (phase, command) = match self.surveys.handle {
                Handle::Open => (Phase::Surveying, Command::Survey),
                handle => (Phase::Opening, Command::Open { recovers: handle == Handle::Closed }),
            };
            self.surveys.start(phase, now, self.settings.interval);
            self.commands.push(command);
        }
    }

    pub(super) fn opened(&mut self, now: Duration, outcome: Result<()>) {
        self.surveys.phase = Phase::Idle;
        if let Err(error) = outcome {
            return self.survey_failed(now, error);
        }
        self.surveys.handle = if self.surveys.is_stale { Handle::Outdated } else { Handle::Open };
        self.surveys.start_by(now);
        if self.settings.is_local {
            // The first survey can take longer than a fast writer needs to fill the lineage.
            self.lineage.wake(now);
        }
    }

    pub(super) fn surveyed(&mut self, now: Duration, outcome: Result<Arc<Survey>>) {
        self.surveys.phase = Phase::Idle;
        let began = self.surveys.began_at;
        match outcome {
            Err(error) => self.survey_failed(now, error),
            Ok(_) if self.surveys.is_stale => self.surveys.start_by(now),
            Ok(survey) => {
                self.surveys.has_succeeded = true;
                self.activity.saw(now, began, &survey.version);
                self.lineage.surveyed(now, began, survey.lineage, &self.settings);
                self.quarantine.forget_vanished(&survey);
                self.request_plan(now, survey, None);
            }
        }
    }

    /// A directory that has been moved or replaced fails every call, until a survey has the dataset opened anew.
    pub(super) fn survey_if_replaced(&mut self, now: Duration, error: &Error) {
        if error.kind() == ErrorKind::Usage && self.settings.is_local {
            self.surveys.start_by(now + ABSENT_RETRY_DELAY);
        }
    }

    fn survey_failed(&mut self, now: Duration, error: Error) {
        self.surveys.is_awaited = false;
        // What comes back under this name may be another dataset, even of another format.
        if error.kind() == ErrorKind::Usage && self.surveys.is_open() {
            self.give_up_work();
            self.surveys.handle = Handle::Closed;
            self.surveys.has_succeeded = false;
            self.lease.give_up();
            self.health.recover(Stage::Lease);
            self.commands.push(Command::ReleaseLease);
        }
        if error.kind() == ErrorKind::Usage && self.settings.is_local {
            // A dataset that is being created may be bulk-loaded at once, and fill its lineage within `interval`.
            self.surveys.start_by(now + ABSENT_RETRY_DELAY);
            if now < self.surveys.absence_due_at && self.health.is_failing(Stage::Survey) {
                return self.health.fail(Stage::Survey, &error);
            }
            self.surveys.absence_due_at = self.surveys.began_at + self.settings.interval;
        }
        self.fail(Stage::Survey, "a survey", error);
    }

    fn request_plan(&mut self, now: Duration, survey: Arc<Survey>, only_groups: Option<BTreeSet<GroupId>>) {
        let (taken, taken_by_upkeep) = self.tasks.taken_inputs();
        let (set_aside, to_probe) = self.quarantine.inputs_to_avoid(now);
        let context = PlanContext {
            // The actor adds the time of day.
            moment: Moment { quiet_for: self.activity.quiet_for(), ..Moment::default() },
            taken,
            taken_by_upkeep,
            set_aside,
            to_probe,
            only_groups,
            spent_bytes: self.tasks.spent_bytes(now),
            has_started_tasks: self.tasks.take_has_started(),
        };
        self.surveys.phase = Phase::Planning { began: now };
        self.commands.push(Command::Plan(survey, Box::new(context)));
    }

    pub(super) fn planned(&mut self, now: Duration, outcome: Result<Plan>) {
        let Phase::Planning { began } = std::mem::take(&mut self.surveys.phase) else { return };
        match outcome {
            _ if self.surveys.is_stale => self.surveys.start_by(now),
            Err(error) => {
                self.surveys.is_awaited = false;
                self.fail(Stage::Survey, "planning", error);
            }
            Ok(plan) if self.settings.mode == Mode::Daemon => self.adopt_plan(now, began, plan),
            Ok(plan) => match self.begin_one_shot(&plan) {
                Ok(()) => self.adopt_plan(now, began, plan),
                Err(error) => self.exit(Err(error)),
            },
        }
    }

    /// Checks the first plan of a one-shot run, and starts the report with it.
    fn begin_one_shot(&mut self, plan: &Plan) -> Result<()> {
        if self.surveys.only.is_some() {
            return Ok(());
        }
        if let Some(refusal) = plan.refused.first()
            && !self.settings.publish.skip_refused
        {
            return Err(Error::refused(refusal));
        }
        if let Some(reason) = plan.survey.locked {
            return Err(Error::new(ErrorKind::Locked, reason));
        }
        self.report.begin(&plan.survey, plan.cells_examined, &plan.refused);
        self.surveys.only = Some(OnlySurvey { survey: plan.survey.clone(), unplanned: BTreeSet::new() });
        Ok(())
    }

    fn adopt_plan(&mut self, now: Duration, began: Duration, plan: Plan) {
        self.health.recover(Stage::Survey);
        self.surveys.is_awaited = false;
        self.surveys.locked = plan.survey.locked;
        self.tell_of_findings(&plan);
        let due_lineage =
            plan.survey.lineage.filter(|lineage| lineage.is_cut_due && self.settings.plan.may_cut_lineage());
        self.errand = if plan.survey.needs_publish {
            Some(Errand::CatchUp)
        } else {
            due_lineage.map(|lineage| Errand::CutLineage { frees_space: lineage.frees_space })
        };

        let (merges, bytes) = (plan.tasks.len(), plan.bytes());
        self.held = plan.held_merges.iter().fold(Amount::default(), |sum, &bytes| sum + Amount { tasks: 1, bytes });
        self.quarantine.review(began, plan.tasks.iter().chain(&plan.postponed).chain(self.tasks.started()));
        // What has failed before goes last, so that it cannot keep healthy work from its turn.
        let (retries, fresh): (Vec<_>, Vec<_>) =
            plan.tasks.into_iter().partition(|task| self.quarantine.concerns(task));
        self.tasks.replace_queue(fresh.into_iter().chain(retries), &plan.postponed);
        if self.round == Round::BrokenOff || self.surveys.locked.is_some() {
            self.round = Round::Closed;
        }
        if self.round == Round::Closed && merges > 0 && self.round_obstacle(now).is_none() {
            self.round = Round::Open;
            self.tell(Notice::Planned { merges, bytes });
        }

        self.review_merge_health();
        if !self.has_work() && self.quarantine.backlog().tasks == 0 {
            self.health.recover(Stage::Publish);
            self.pace.locked = None;
            if self.lease.is_active() && self.health.is_good() && self.held.tasks == 0 {
                self.tell(Notice::InOrder);
            }
        }
    }

    /// Tells what is new among the fields that are refused or misnamed.
    fn tell_of_findings(&mut self, plan: &Plan) {
        for refusal in self.quarantine.set_refused_fields(&plan.refused) {
            self.tell(Notice::SetAside(refusal, None));
        }
        let known = std::mem::replace(&mut self.surveys.unknown_fields, plan.unknown_fields.clone());
        for name in plan.unknown_fields.iter().filter(|name| !known.contains(name)) {
            self.tell(Notice::UnknownField(name.clone()));
        }
    }
}
