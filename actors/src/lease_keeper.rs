//! Holds a dataset's lease, or waits for it.

use std::time::Duration;

use compactd_storage::{Lease, Result, Tenure};
use tokio::time::{Instant, sleep_until};

use crate::executor::Watched;

/// Runs until it is cancelled, and reports how each try went.
pub async fn keep(
    lease: Lease,
    duration: Duration,
    interval: Duration,
    calls: Watched,
    report: impl Fn(Result<Tenure>),
) {
    // Two renewals in a row can fail before the lease is lost.
    let period = duration / 3;
    loop {
        let (started, lease) = (Instant::now(), lease.clone());
        let tenure = calls.run(duration.max(Duration::from_secs(5)), async move { lease.hold(duration).await }).await;
        let next = match &tenure {
            Ok(Tenure::Held) => started + period,
            Ok(Tenure::Elsewhere { remaining, .. }) => Instant::now() + period.min(*remaining),
            Err(_) => Instant::now() + period.min(interval),
        };
        report(tenure);
        sleep_until(next).await;
    }
}
