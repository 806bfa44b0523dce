//! Delays that grow with each failure.

use std::time::Duration;

/// `first`, doubled for each further failure, up to `longest`.
pub fn back_off(first: Duration, failures: u32, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest.max(first))
}
