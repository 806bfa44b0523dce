//! Makes one dataset, or one collector, yield to the machine's load, but not for ever.

use std::time::Duration;

use super::gate::Load;
use crate::status::Deferral;

#[derive(Default)]
pub struct LoadGate {
    load: Load,
    /// Since when the load has kept work from starting or from going on.
    waiting_since: Option<Duration>,
    /// The longest deferral has passed: running tasks go on, and so many more may start.
    allowance: Option<usize>,
    is_paused: bool,
}

impl LoadGate {
    pub fn set(&mut self, load: Load) {
        self.load = load;
    }

    pub fn load(&self) -> Load {
        self.load
    }

    /// The load that may be overridden. Merges only ever take space, so waiting longer is no reason to fill a disk.
    fn is_negotiable(&self) -> bool {
        matches!(self.load, Load::High(reason) if reason != Deferral::DiskSpace)
    }

    /// Takes in how many tasks want to start, and whether any is running.
    pub fn update(&mut self, now: Duration, max_deferral: Duration, num_wanted: usize, is_running: bool) {
        self.allowance = self.allowance.map(|allowance| allowance.min(num_wanted));
        if !self.is_negotiable() || (self.allowance == Some(0) && !is_running) {
            self.allowance = None;
        }
        let is_waiting = (num_wanted > 0 && !self.may_start()) || (is_running && self.allowance.is_none());
        if !self.is_negotiable() || !is_waiting {
            self.waiting_since = None;
        } else if *self.waiting_since.get_or_insert(now) + max_deferral <= now {
            self.allowance = Some(num_wanted);
            self.waiting_since = None;
        }
    }

    pub fn may_start(&self) -> bool {
        self.load == Load::Low || (self.is_negotiable() && self.allowance.is_some_and(|allowance| allowance > 0))
    }

    pub fn started(&mut self, num_tasks: usize) {
        self.allowance = self.allowance.map(|allowance| allowance.saturating_sub(num_tasks));
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// Whether running tasks have to pause from now on, if that has changed.
    pub fn switch_pause(&mut self) -> Option<bool> {
        let must_pause = self.is_negotiable() && self.allowance.is_none();
        (std::mem::replace(&mut self.is_paused, must_pause) != must_pause).then_some(must_pause)
    }

    pub fn deadline(&self, max_deferral: Duration) -> Option<Duration> {
        self.waiting_since.map(|since| since + max_deferral)
    }
}
