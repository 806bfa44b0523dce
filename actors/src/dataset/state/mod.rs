//! The decisions about one dataset, as a pure state machine: no store, no clock and no waiting.
//!
//! Each [`Event`] changes the state, and then `advance` starts whatever can start. So nothing depends on the order in
//! which obstacles go away. Times are durations since the dataset's actor started.
//!
//! `surveying`, `merging` and `publishing` have the steps, and `waits` says why a step cannot be taken. The other
//! modules each keep one part of the state.

mod activity;
mod health;
mod lease;
mod lineage;
mod merging;
mod publishing;
mod quarantine;
mod surveying;
mod surveys;
mod tasks;
#[cfg(test)]
mod tests;
mod waits;

use std::time::Duration;

use compactd_storage::{Error, LeaseState, Result};

use self::activity::Activity;
use self::health::Health;
use self::lease::{LeaseKeeper, Role};
use self::lineage::LineageWatch;
pub use self::lineage::POINTER_WATCH_INTERVAL;
use self::quarantine::Quarantine;
use self::surveys::Surveys;
use self::tasks::{Amount, Tasks};
use super::protocol::{Command, Ending, Event, Mode, Notice, Settings, WritingTime};
use crate::pressure::LoadGate;
use crate::status::{Condition, FailureKind, Report, Stage};

/// How long a last publish may take. By default Kubernetes waits 30 s for a stop, and systemd 90 s.
const STOP_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq)]
enum Life {
    Running,
    /// No new work starts. A publish under way is waited for.
    Stopping {
        deadline: Duration,
        may_publish: bool,
    },
    Ended,
}

/// Whether queued tasks may start. Merging later takes in more fragments for the same rewrite, so a round opens only
/// when a publish is allowed, and with a fresh plan. It closes when its queue is empty.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    Closed,
    Open,
    /// The store has failed several assignments in a row, so the others wait for the next survey.
    BrokenOff,
}

/// Why a publish is wanted even if no merge has finished.
#[derive(Clone, Copy, PartialEq)]
enum Errand {
    /// The format says that one is due.
    CatchUp,
    /// The lineage is due to be cut. If that `frees_space`, a disk that is short of it is no reason to wait.
    CutLineage { frees_space: bool },
}

/// How the latest publishes went.
#[derive(Default)]
struct Pace {
    last_publish: Option<Duration>,
    /// Since when there has been something to publish.
    wanted_since: Option<Duration>,
    /// Failures in a row, and when the next try may be.
    failures: u32,
    retry_at: Duration,
    /// Why the latest try found the dataset locked.
    locked: Option<String>,
}

pub struct DatasetState {
    settings: Settings,
    life: Life,
    surveys: Surveys,
    activity: Activity,
    lease: LeaseKeeper,
    load: LoadGate,
    lineage: LineageWatch,
    tasks: Tasks,
    /// The merges that branches hold back, as of the latest plan.
    held: Amount,
    round: Round,
    errand: Option<Errand>,
    pace: Pace,
    quarantine: Quarantine,
    health: Health,
    /// What a one-shot run has done so far.
    report: Report,
    /// The answer to the current event.
    commands: Vec<Command>,
}

impl DatasetState {
    pub fn new(settings: Settings) -> DatasetState {
        DatasetState {
            lease: LeaseKeeper::new(settings.publish.lease),
            settings,
            life: Life::Running,
            surveys: Surveys::default(),
            activity: Activity::default(),
            load: LoadGate::default(),
            lineage: LineageWatch::default(),
            tasks: Tasks::default(),
            held: Amount::default(),
            round: Round::Closed,
            errand: None,
            pace: Pace::default(),
            quarantine: Quarantine::default(),
            health: Health::default(),
            report: Report::default(),
            commands: Vec::new(),
        }
    }

    /// Takes in what has happened, and says what to do about it.
    pub fn step(&mut self, now: Duration, event: Event) -> Vec<Command> {
        if self.life == Life::Ended {
            return Vec::new();
        }
        match event {
            Event::Woken => {}
            Event::Reconfigured { settings, must_reopen } => self.reconfigure(now, *settings, must_reopen),
            Event::End(ending) => self.begin_to_stop(now, ending),
            Event::LoadChanged(load) => self.load.set(load),
            Event::Opened(outcome) => self.opened(now, outcome),
            Event::LeaseTried(outcome) => self.lease_tried(now, outcome),
            Event::Surveyed(outcome) => self.surveyed(now, outcome),
            Event::Planned(outcome) => self.planned(now, outcome),
            Event::WorkerGranted => self.worker_granted(now),
            Event::AssignmentEnded(id, outcomes) => self.assignment_ended(now, id, outcomes),
            Event::PublishEnded(outcome, conflicts) => self.publish_ended(now, outcome, conflicts),
            Event::PointerMoved => self.lineage.pointer_moved(now),
            Event::LineageMeasured(outcome) => self.lineage_measured(now, outcome),
            Event::LineageCut(outcome) => self.lineage_cut(now, outcome),
        }
        match self.life {
            Life::Running => self.advance(now),
            Life::Stopping { deadline, may_publish } => self.wind_down(now, deadline, may_publish),
            Life::Ended => {}
        }
        std::mem::take(&mut self.commands)
    }

    /// Starts whatever can start now.
    fn advance(&mut self, now: Duration) {
        // Nothing is written to a store that cannot even be surveyed.
        if (self.surveys.has_succeeded || (self.surveys.is_open() && self.lineage.wants_cut()))
            && let Some(duration) = self.lease.start_try(now)
        {
            self.commands.push(Command::HoldLease(duration));
        }
        self.apply_load(now);
        self.ask_for_fresh_plan(now);
        self.request_worker(now);
        self.publish_if_ready(now);
        match self.settings.mode {
            Mode::Daemon => self.watch_lineage(now),
            Mode::OneShot if self.is_done() => return self.exit(Ok(())),
            Mode::OneShot => {}
        }
        self.survey_if_due(now);
    }

    /// When [`Event::Woken`] should come, unless another event comes first.
    pub fn next_wake(&self, now: Duration) -> Option<Duration> {
        let times = match self.life {
            Life::Running => vec![
                self.surveys.next_start(),
                self.lease.next_try(),
                self.load.deadline(self.settings.max_deferral),
                self.lineage.next_call(),
                self.publish_allowed_at(),
                Some(self.pace.retry_at),
                self.part_due_at(),
            ],
            Life::Stopping { deadline, .. } => vec![Some(deadline)],
            Life::Ended => Vec::new(),
        };
        times.into_iter().flatten().filter(|time| *time > now).min()
    }

    /// What the status page and the metrics show.
    pub fn condition(&self, now: Duration) -> Condition {
        let backlog = self.tasks.backlog() + self.quarantine.backlog() + self.held;
        let locked = self.surveys.locked.filter(|_| self.has_work()).map(str::to_owned).or(self.pace.locked.clone());
        Condition {
            backlog_merges: backlog.tasks,
            backlog_bytes: backlog.bytes,
            deferred: self.deferral(now),
            is_active: self.surveys.is_open() && self.lease.is_active(),
            lease_owner: self.lease.other_owner(),
            quarantined: self.quarantine.refusals().take(Condition::SHOWN_QUARANTINED).collect(),
            quarantined_total: self.quarantine.num_refusals(),
            quarantined_groups: self.quarantine.num_groups(),
            error: self.health.latest_error().or(locked),
            failing: self.health.failing_stages(),
            lineage: self.lineage.shown(),
        }
    }

    /// When the outputs that wait for a publish were written.
    pub fn unpublished(&self) -> Option<WritingTime> {
        self.tasks.writing_time()
    }

    fn wants_lineage_cut(&self) -> bool {
        matches!(self.errand, Some(Errand::CutLineage { .. }))
    }

    fn reconfigure(&mut self, now: Duration, settings: Settings, must_reopen: bool) {
        if self.lease.set_duration(now, settings.publish.lease) {
            self.commands.push(Command::ReleaseLease);
        }
        if settings.publish.lease.is_none() {
            self.health.recover(Stage::Lease);
        }
        // Running and finished tasks stay, but the queued ones were chosen by the old rules.
        if must_reopen || settings.plan != self.settings.plan {
            self.drop_queue();
            self.surveys.outdate(must_reopen);
        }
        self.surveys.start_by(now);
        self.settings = settings;
    }

    fn lease_tried(&mut self, now: Duration, outcome: Result<LeaseState>) {
        let before = self.lease.role().clone();
        if !self.lease.tried(now, outcome.as_ref().ok(), self.settings.interval) {
            // The lease was given up while the try was under way, and the try may have taken it again.
            return self.commands.push(Command::ReleaseLease);
        }
        match outcome {
            Ok(_) => self.health.recover(Stage::Lease),
            Err(error) => self.fail(Stage::Lease, "renewing the lease", error),
        }
        if self.lease.is_lacking() && *self.lease.role() != before {
            self.lineage.stand_back(now);
        }
        match self.lease.role() {
            Role::Holder if before != Role::Holder => {
                self.tell(Notice::TookLease);
                // Another daemon may have done the queued work meanwhile.
                self.round = Round::Closed;
                self.surveys.start_by(now);
            }
            Role::Standby { .. } => {
                self.give_up_work();
                self.quarantine.forget_tasks();
                for stage in [Stage::Merge, Stage::Publish, Stage::Lineage] {
                    self.health.recover(stage);
                }
            }
            _ => {}
        }
    }

    fn begin_to_stop(&mut self, now: Duration, ending: Ending) {
        if self.life == Life::Running {
            self.life = Life::Stopping { deadline: now + STOP_PATIENCE, may_publish: ending == Ending::Shutdown };
            self.pace.retry_at = now;
            self.cancel_running();
            self.drop_queue();
        }
    }

    fn wind_down(&mut self, now: Duration, deadline: Duration, may_publish: bool) {
        if may_publish && now < deadline {
            self.start_last_publish(now);
        }
        if now >= deadline || !(self.tasks.is_publishing() || self.lineage.is_cutting()) {
            self.exit(Ok(()));
        }
    }

    /// Whether a one-shot run has nothing left to do.
    fn is_done(&self) -> bool {
        self.surveys.is_over() && !self.has_work()
    }

    fn has_work(&self) -> bool {
        !self.tasks.is_empty() || self.errand.is_some()
    }

    fn exit(&mut self, outcome: Result<()>) {
        self.give_up_work();
        self.life = Life::Ended;
        let report = std::mem::take(&mut self.report);
        self.commands.push(Command::Exit(Box::new(outcome.map(|()| report))));
    }

    fn drop_queue(&mut self) {
        self.tasks.drop_queue();
        self.round = Round::Closed;
        self.errand = None;
    }

    fn cancel_running(&mut self) {
        for (id, _) in self.tasks.take_all_running() {
            self.commands.push(Command::Cancel(id));
        }
    }

    /// Gives up all work that is running or finished, and is not with the publisher.
    fn give_up_work(&mut self) {
        self.cancel_running();
        self.round = Round::Closed;
        self.pace.locked = None;
        let edits = self.tasks.take_unpublished();
        if !edits.is_empty() {
            self.commands.push(Command::Discard(edits));
        }
    }

    fn fail(&mut self, stage: Stage, action: &'static str, error: Error) {
        self.fail_as(FailureKind::of(&error), stage, action, error);
    }

    fn fail_as(&mut self, kind: FailureKind, stage: Stage, action: &'static str, error: Error) {
        match self.settings.mode {
            Mode::OneShot if self.life == Life::Ended => {}
            Mode::OneShot => self.exit(Err(error)),
            Mode::Daemon => {
                self.health.fail(stage, &error);
                self.tell(Notice::Failed { action, kind, error });
            }
        }
    }

    fn tell(&mut self, notice: Notice) {
        self.commands.push(Command::Tell(notice));
    }
}
