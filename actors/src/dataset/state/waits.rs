//! Why a step cannot be taken now. Every wait has one reason, and ends with an event or at a time.

use std::time::Duration;

use super::lease::Role;
use super::surveys::Phase;
use super::{DatasetState, Round};
use crate::pressure::Load;
use crate::status::{Deferral, Stage};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    /// For the answer to a command, which comes within `stall_timeout`.
    Answer,
    /// For something that an operator may want to know of.
    Deferred(Deferral),
}

impl DatasetState {
    /// What keeps us from changing the dataset in any way.
    fn access_obstacle(&self) -> Option<Wait> {
        match self.lease.role() {
            _ if !self.surveys.is_open() => Some(Wait::Deferred(Deferral::Retry)),
            Role::Undecided if self.health.is_failing(Stage::Survey) => Some(Wait::Deferred(Deferral::Retry)),
            Role::Undecided => Some(Wait::Answer),
            Role::Standby { .. } => Some(Wait::Deferred(Deferral::Standby)),
            Role::Unavailable => Some(Wait::Deferred(Deferral::LeaseUnavailable)),
            Role::Holder => self.surveys.locked.map(|_| Wait::Deferred(Deferral::Locked)),
        }
    }

    /// What keeps a publish from being sent, quiet time aside.
    fn pace_obstacle(&self, now: Duration) -> Option<Wait> {
        if self.tasks.is_publishing() {
            Some(Wait::Answer)
        } else if now < self.pace.retry_at {
            Some(Wait::Deferred(if self.pace.locked.is_some() { Deferral::Locked } else { Deferral::Retry }))
        } else if self.publish_allowed_at().is_some_and(|allowed_at| now < allowed_at) {
            Some(Wait::Deferred(Deferral::PublishInterval))
        } else {
            None
        }
    }

    fn quiet_obstacle(&self) -> Option<Wait> {
        let quiet = self.settings.publish.after_quiet?;
        (self.activity.quiet_for() < quiet).then_some(Wait::Deferred(Deferral::WriterActive))
    }

    fn load_obstacle(&self) -> Option<Wait> {
        match self.load.load() {
            _ if self.load.may_start() => None,
            Load::High(reason) => Some(Wait::Deferred(reason)),
            Load::Low | Load::Unmeasured => Some(Wait::Answer),
        }
    }

    pub(super) fn publish_obstacle(&self, now: Duration) -> Option<Wait> {
        let cut_under_way = self.lineage.is_cutting().then_some(Wait::Answer);
        self.access_obstacle().or(self.pace_obstacle(now)).or(self.quiet_obstacle()).or(cut_under_way)
    }

    /// What keeps a round from opening. Merges may run ahead of the quiet time, but only one round of them.
    pub(super) fn round_obstacle(&self, now: Duration) -> Option<Wait> {
        let has_unpublished = self.tasks.has_finished() || self.tasks.has_batch();
        let is_failing = self.round == Round::BrokenOff || self.health.is_failing(Stage::Survey);
        self.access_obstacle()
            .or(self.pace_obstacle(now))
            .or(self.quiet_obstacle().filter(|_| has_unpublished))
            .or(is_failing.then_some(Wait::Deferred(Deferral::Retry)))
            .or(self.tasks.has_batch().then_some(Wait::Answer))
    }

    /// What keeps the queued tasks from starting, other than a lack of workers.
    pub(super) fn start_obstacle(&self, now: Duration) -> Option<Wait> {
        if self.round != Round::Open {
            return self.round_obstacle(now).or(self.load_obstacle()).or(Some(Wait::Answer));
        }
        // The plan under way has been told which inputs are taken, so no more may be taken until it is there.
        let is_planning = matches!(self.surveys.phase, Phase::Planning { .. });
        self.access_obstacle().or(self.load_obstacle()).or(is_planning.then_some(Wait::Answer))
    }

    /// Whether more tasks will finish soon, so that a publish had better wait for them.
    pub(super) fn expects_more_merges(&self, now: Duration) -> bool {
        let queue_moves = self.tasks.num_queued() > 0 && !matches!(self.start_obstacle(now), Some(Wait::Deferred(_)));
        let awaits_plan = self.surveys.is_awaited || (self.surveys.only.is_some() && !self.surveys.is_over());
        queue_moves || awaits_plan || (self.tasks.is_running() && !self.load.is_paused())
    }

    /// Why work that is wanted does not go ahead, if an operator may want to know.
    pub(super) fn deferral(&self, now: Duration) -> Option<Deferral> {
        let is_paused = self.tasks.is_running() && self.load.is_paused();
        let is_merging = self.tasks.is_running() && !is_paused;
        let waits = [
            self.access_obstacle().filter(|_| self.surveys.is_open() && !self.lease.is_active()),
            self.load_obstacle().filter(|_| is_paused),
            self.start_obstacle(now).filter(|_| self.tasks.num_queued() > 0),
            self.publish_obstacle(now).filter(|_| self.wants_publish() && !is_merging),
            self.load_obstacle().filter(|_| self.wants_lineage_cut()),
            self.quarantine.awaits_retry().then_some(Wait::Deferred(Deferral::Retry)),
            (self.held.tasks > 0 && !self.has_work()).then_some(Wait::Deferred(Deferral::Branch)),
        ];
        waits.into_iter().find_map(|wait| match wait? {
            Wait::Deferred(reason) => Some(reason),
            Wait::Answer => None,
        })
    }
}
