//! Where the dataset is on its way from being opened, through a survey, to a plan.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::Survey;

use crate::policy::GroupId;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Handle {
    #[default]
    Closed,
    /// Open, but with settings that have changed since.
    Outdated,
    Open,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Idle,
    Opening,
    Surveying,
    Planning {
        began: Duration,
    },
}

/// The one survey of a one-shot run.
pub struct OnlySurvey {
    pub survey: Arc<Survey>,
    /// The groups that have to be planned again, without an input that has been set aside.
    pub unplanned: BTreeSet<GroupId>,
}

#[derive(Default)]
pub struct Surveys {
    pub handle: Handle,
    pub phase: Phase,
    /// Whether any survey has, since the dataset was opened.
    pub has_succeeded: bool,
    /// What is under way began before a publish or a reload, and so its result must not be used.
    pub is_stale: bool,
    /// Work waits for the next plan, so a publish should too.
    pub is_awaited: bool,
    /// Why nothing can be published, as the latest plan's survey says.
    pub locked: Option<&'static str>,
    pub only: Option<OnlySurvey>,
    /// The names in the settings that have been reported as naming no field.
    pub unknown_fields: Vec<String>,
    /// When the latest survey, or try to open the dataset, began.
    pub began_at: Duration,
    /// When to report again that the dataset is not there.
    pub absence_due_at: Duration,
    next_at: Duration,
}

impl Surveys {
    pub fn is_open(&self) -> bool {
        self.handle != Handle::Closed
    }

    /// Whether a one-shot run has made its last plan.
    pub fn is_over(&self) -> bool {
        self.phase == Phase::Idle && self.only.as_ref().is_some_and(|only| only.unplanned.is_empty())
    }

    pub fn next_start(&self) -> Option<Duration> {
        (self.phase == Phase::Idle && self.only.is_none()).then_some(self.next_at)
    }

    /// Has the next survey start no later than `time`.
    pub fn start_by(&mut self, time: Duration) {
        self.next_at = self.next_at.min(time);
    }

    pub fn start(&mut self, phase: Phase, now: Duration, interval: Duration) {
        self.phase = phase;
        self.is_stale = false;
        self.began_at = now;
        self.next_at = now + interval;
    }

    /// Notes that a plan under way has been told of other free inputs than there are now.
    pub fn outdate_plan(&mut self) {
        self.is_stale |= matches!(self.phase, Phase::Planning { .. });
    }

    /// Notes that what a survey or plan under way rests on has changed.
    pub fn outdate(&mut self, must_reopen: bool) {
        self.is_stale |= must_reopen || self.phase != Phase::Opening;
        if must_reopen && self.handle == Handle::Open {
            self.handle = Handle::Outdated;
        }
    }
}
