//! What holds wanted work back: the lease, pressure and locks.

use std::time::Duration;

use compactd_storage::{Error, Result, Tenure};
use tokio::time::Instant;

use super::Managed;
use crate::Deferral;

impl Managed {
    pub fn lease_duration(&self) -> Option<Duration> {
        self.spec.publish.lease.filter(|_| !self.is_one_shot)
    }

    pub(super) fn is_active(&self) -> bool {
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
    pub(super) fn must_yield(&mut self, is_forced: &mut bool) -> bool {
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

    pub(super) fn wait_for_lock(&mut self, error: Error) {
        if self.is_one_shot {
            return self.fail("a publish", error);
        }
        self.board.update(|status| status.error = Some(error.to_string()));
        self.defer(Some(Deferral::Locked));
    }
}
