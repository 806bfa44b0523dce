//! A byte-rate limit that all workers share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::store::note_progress;

/// Unused time is saved up to this much, which makes up for late wake-ups without allowing a real burst.
const BURST: Duration = Duration::from_millis(50);
const SIGN_OF_LIFE: Duration = Duration::from_millis(250);

/// Makes its users wait so that together they keep to a rate. It has no limit until one is set.
#[derive(Debug, Default)]
pub struct Throttle {
    rate: Mutex<Option<Rate>>,
    changed: Notify,
}

#[derive(Debug)]
struct Rate {
    bytes_per_second: u64,
    /// When the bytes granted so far will have been paid for.
    paid_until: Instant,
}

impl Throttle {
    /// A new rate forgives what is owed at the old one.
    pub fn set(&self, bytes_per_second: Option<u64>) {
        let mut rate = self.rate.lock();
        if rate.as_ref().map(|rate| rate.bytes_per_second) != bytes_per_second {
            *rate = bytes_per_second.map(|bytes_per_second| Rate { bytes_per_second, paid_until: Instant::now() });
            self.changed.notify_waiters();
        }
    }

    /// Waits until `bytes` are paid for. If that takes time, `waits_until` is told first.
    pub(crate) async fn pay(&self, bytes: usize, waits_until: impl FnOnce(Instant)) {
        let mut changed = std::pin::pin!(self.changed.notified());
        if let Some(until) = self.book(bytes) {
            waits_until(until);
            // Whoever watches the caller for stalls may know nothing of its meter.
            while Instant::now() < until
                && timeout_at(until.min(Instant::now() + SIGN_OF_LIFE), &mut changed).await.is_err()
            {
                note_progress();
            }
        }
    }

    fn book(&self, bytes: usize) -> Option<Instant> {
        let mut rate = self.rate.lock();
        let (rate, now) = (rate.as_mut()?, Instant::now());
        let cost = Duration::from_secs_f64(bytes as f64 / rate.bytes_per_second as f64);
        rate.paid_until = rate.paid_until.max(now.checked_sub(BURST).unwrap_or(now)) + cost;
        Some(rate.paid_until).filter(|until| *until > now)
    }
}

/// The rate limits of the whole process, one for each direction.
#[derive(Debug, Default)]
pub struct Throttles {
    /// Paid for each byte that a task reads from a store or from scratch space.
    pub read: Throttle,
    /// Paid for each byte that a task writes to a store or to scratch space.
    pub write: Throttle,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_new_rate_ends_a_wait_early() {
        for (next_rate, seconds) in [(None, 1), (Some(1000), 1), (Some(1), 100)] {
            let (throttle, start) = (Throttle::default(), Instant::now());
            throttle.set(Some(1));
            let reload = async {
                tokio::time::sleep(Duration::from_secs(1)).await;
                throttle.set(next_rate);
            };
            tokio::join!(throttle.pay(100, drop), reload);
            assert_eq!(start.elapsed().as_secs(), seconds);
        }
    }
}
