//! A byte-rate limit that all workers share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Unused time is saved up to this much, which makes up for late wake-ups without allowing a real burst.
const BURST: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Throttle(Mutex<Option<Rate>>);

#[derive(Debug)]
struct Rate {
    bytes_per_second: u64,
    /// When the bytes granted so far will have been paid for.
    paid_until: Instant,
}

impl Throttle {
    pub fn set(&self, bytes_per_second: Option<u64>) {
        *self.0.lock() = bytes_per_second.map(|bytes_per_second| Rate { bytes_per_second, paid_until: Instant::now() });
    }

    /// Books `bytes`, and returns when the caller may go on if that is not now.
    pub(crate) fn book(&self, bytes: usize) -> Option<Instant> {
        let mut rate = self.0.lock();
        let (rate, now) = (rate.as_mut()?, Instant::now());
        let cost = Duration::from_secs_f64(bytes as f64 / rate.bytes_per_second as f64);
        rate.paid_until = rate.paid_until.max(now.checked_sub(BURST).unwrap_or(now)) + cost;
        Some(rate.paid_until).filter(|until| *until > now)
    }
}

#[derive(Debug, Default)]
pub struct Throttles {
    pub read: Throttle,
    pub write: Throttle,
}
