//! Whether this daemon is the one that works on the dataset, and when to ask again.

use std::time::Duration;

use compactd_storage::LeaseState;

use crate::backoff::back_off;

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    /// The store has not answered yet.
    Undecided,
    Holder,
    /// Another daemon holds the lease, which is as it should be.
    Standby {
        owner: String,
    },
    /// The lease cannot be read or written, so perhaps nobody works on the dataset.
    Unavailable,
}

#[derive(Clone, Copy)]
enum Try {
    DueAt(Duration),
    UnderWay {
        began: Duration,
    },
    /// Under way, for a lease that has been given up since.
    Unwanted,
}

pub struct LeaseKeeper {
    /// How long each renewal lasts; `None` if no lease is needed.
    duration: Option<Duration>,
    role: Role,
    next: Try,
    /// When the latest successful renewal runs out.
    held_until: Duration,
    failures: u32,
}

impl LeaseKeeper {
    pub fn new(duration: Option<Duration>) -> LeaseKeeper {
        let next = Try::DueAt(Duration::ZERO);
        LeaseKeeper { duration, role: Role::Undecided, next, held_until: Duration::ZERO, failures: 0 }
    }

    /// `Holder` also where no lease is needed.
    pub fn role(&self) -> &Role {
        if self.duration.is_some() { &self.role } else { &Role::Holder }
    }

    pub fn is_active(&self) -> bool {
        *self.role() == Role::Holder
    }

    /// Whether the lease has been asked for in vain.
    pub fn is_lacking(&self) -> bool {
        matches!(self.role(), Role::Standby { .. } | Role::Unavailable)
    }

    pub fn other_owner(&self) -> Option<String> {
        match self.role() {
            Role::Standby { owner } => Some(owner.clone()),
            _ => None,
        }
    }

    /// Returns whether the lease has to be given back.
    pub fn set_duration(&mut self, now: Duration, duration: Option<Duration>) -> bool {
        if std::mem::replace(&mut self.duration, duration) == duration {
            return false;
        }
        if duration.is_none() {
            self.give_up();
            return true;
        }
        if let Try::DueAt(time) = &mut self.next {
            *time = now;
        }
        false
    }

    /// Forgets all about the lease, which the caller gives back.
    pub fn give_up(&mut self) {
        let is_under_way = !matches!(self.next, Try::DueAt(_));
        *self = LeaseKeeper::new(self.duration);
        if is_under_way {
            self.next = Try::Unwanted;
        }
    }

    pub fn next_try(&self) -> Option<Duration> {
        match self.next {
            Try::DueAt(time) if self.duration.is_some() => Some(time),
            _ => None,
        }
    }

    /// The length to ask for, if it is time to take or renew the lease.
    pub fn start_try(&mut self, now: Duration) -> Option<Duration> {
        if self.next_try()? > now {
            return None;
        }
        self.next = Try::UnderWay { began: now };
        self.duration
    }

    /// Takes in the store's answer, or `None` for a failure. Returns false if nobody wants that answer any more.
    pub fn tried(&mut self, now: Duration, answer: Option<&LeaseState>, interval: Duration) -> bool {
        let (Try::UnderWay { began }, Some(duration)) = (self.next, self.duration) else {
            self.next = Try::DueAt(now);
            return false;
        };
        // Two renewals in a row can fail before the lease is lost.
        let period = duration / 3;
        self.failures = if answer.is_some() { 0 } else { self.failures.saturating_add(1) };
        self.next = Try::DueAt(match answer {
            Some(LeaseState::Held) => {
                self.role = Role::Holder;
                self.held_until = began + duration;
                began + period
            }
            Some(LeaseState::Elsewhere { owner, remaining }) => {
                self.role = Role::Standby { owner: owner.clone() };
                now + period.min(*remaining)
            }
            None if self.role == Role::Holder && now < self.held_until => now + period.min(interval),
            None => {
                self.role = Role::Unavailable;
                now + back_off(period.min(interval), self.failures, duration)
            }
        });
        true
    }
}
