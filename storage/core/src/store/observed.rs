//! What the answers of a store have shown of it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Debug, Default)]
pub(super) struct Observed {
    /// The store's clock, and when it showed that.
    time: Mutex<Option<(Duration, Instant)>>,
    keeps_versions: AtomicBool,
    movements: AtomicU64,
    /// As the first listing gave it.
    pub bucket_name: OnceLock<String>,
}

impl Observed {
    pub fn note_time(&self, since_epoch: Duration) {
        *self.time.lock() = Some((since_epoch, Instant::now()));
    }

    pub fn time(&self) -> Option<Duration> {
        self.time.lock().map(|(time, seen_at)| time + seen_at.elapsed())
    }

    pub fn keeps_versions(&self) -> bool {
        self.keeps_versions.load(Relaxed)
    }

    pub fn note_movement(&self) {
        self.movements.fetch_add(1, Relaxed);
    }

    /// Rises whenever bytes of any request move.
    pub fn movements(&self) -> u64 {
        self.movements.load(Relaxed)
    }

    pub fn take_in(&self, headers: &HeaderMap) {
        let header = |name: &str| headers.get(name)?.to_str().ok();
        if let Some(date) = header("date").and_then(|date| httpdate::parse_http_date(date).ok()) {
            // The header has whole seconds, and this is the latest that it can mean.
            self.note_time(date.duration_since(UNIX_EPOCH).unwrap_or_default() + Duration::from_secs(1));
        }
        if header("x-amz-version-id").is_some_and(|id| id != "null") || header("x-amz-delete-marker") == Some("true") {
            self.keeps_versions.store(true, Relaxed);
        }
        self.note_movement();
    }
}
