//! Signs of life of the requests that a piece of work makes, by which its caller tells slow from stuck.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

tokio::task_local! {
    static TALLY: Arc<AtomicU64>;
}

/// Runs `work`, raising `tally` whenever it sends a request or one of its requests gets anywhere, whatever else uses
/// the same store.
pub fn tally_progress<F: Future>(tally: Arc<AtomicU64>, work: F) -> impl Future<Output = F::Output> {
    TALLY.scope(tally, work)
}

pub(crate) fn note_progress() {
    let _ = TALLY.try_with(|tally| tally.fetch_add(1, Relaxed));
}
