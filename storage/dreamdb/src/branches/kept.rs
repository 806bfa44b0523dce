//! Answers of the store that all of its datasets share. Those who ask at the same time cause one read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use compactd_storage::Result;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::codec::hash::Hash;
use crate::settings::Settings;

/// How old an answer may be, if what it says can change.
#[derive(Clone, Copy)]
pub struct Freshness {
    asked_at: Instant,
    tolerance: Duration,
}

impl Freshness {
    /// Only a read that begins from now on will do.
    pub fn exact() -> Freshness {
        Freshness { asked_at: Instant::now(), tolerance: Duration::ZERO }
    }

    /// What a daemon's survey finds only saves work, since the publish looks again.
    pub fn of_survey(settings: &Settings) -> Freshness {
        if settings.is_daemon { Freshness::recent() } else { Freshness::exact() }
    }

    fn recent() -> Freshness {
        Freshness { asked_at: Instant::now(), tolerance: Duration::from_secs(1) }
    }
}

/// One answer, with when its read began.
pub struct Kept<T> {
    answer: Mutex<Option<(Instant, T)>>,
    reading: tokio::sync::Mutex<()>,
}

impl<T> Default for Kept<T> {
    fn default() -> Kept<T> {
        Kept { answer: Mutex::new(None), reading: Default::default() }
    }
}

impl<T: Clone> Kept<T> {
    pub fn latest(&self) -> Option<T> {
        self.answer.lock().as_ref().map(|(_, answer)| answer.clone())
    }

    /// The kept answer if `will_do` says so, given whether it is fresh; otherwise that of `read`.
    pub async fn get<F: Future<Output = Result<T>>>(
        &self,
        freshness: Freshness,
        will_do: impl Fn(&T, bool) -> bool,
        read: impl FnOnce() -> F,
    ) -> Result<T> {
        let kept = || {
            let answer = self.answer.lock();
            let (began, answer) = answer.as_ref()?;
            will_do(answer, *began + freshness.tolerance > freshness.asked_at).then(|| answer.clone())
        };
        if let Some(answer) = kept() {
            return Ok(answer);
        }
        let _reading = self.reading.lock().await;
        if let Some(answer) = kept() {
            return Ok(answer);
        }
        let began = Instant::now();
        // Boxed, because most calls return above and should not pay for its size.
        let answer = Box::pin(read()).await?;
        *self.answer.lock() = Some((began, answer.clone()));
        Ok(answer)
    }
}

/// An answer for each Manifest.
pub struct KeptByHash<T>(Mutex<Answers<T>>);

struct Answers<T> {
    /// Each with whether it has been asked for since the last sweep.
    by_hash: HashMap<Hash, (bool, Arc<Kept<T>>)>,
    swept_at: Instant,
}

impl<T> Default for KeptByHash<T> {
    fn default() -> KeptByHash<T> {
        KeptByHash(Mutex::new(Answers { by_hash: HashMap::new(), swept_at: Instant::now() }))
    }
}

impl<T> KeptByHash<T> {
    pub fn of(&self, hash: Hash) -> Arc<Kept<T>> {
        let mut answers = self.0.lock();
        let (is_used, kept) = answers.by_hash.entry(hash).or_default();
        *is_used = true;
        kept.clone()
    }

    /// Forgets what nobody has asked for since the last sweep, if that was at least `period` ago.
    pub fn forget_unused(&self, period: Duration) {
        let mut answers = self.0.lock();
        if answers.swept_at.elapsed() >= period {
            answers.by_hash.retain(|_, (is_used, _)| std::mem::take(is_used));
            answers.swept_at = Instant::now();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_exact_answer_is_read_after_it_was_asked_for_and_once_for_all_who_wait() {
        let (kept, reads, step) = (Kept::default(), AtomicU32::new(0), Duration::from_millis(10));
        let ask = async |steps: u32, freshness: fn() -> Freshness| {
            sleep(step * steps).await;
            let read = || async {
                let number = reads.fetch_add(1, Relaxed) + 1;
                sleep(step * 10).await;
                Ok(number)
            };
            kept.get(freshness(), |_, is_fresh| is_fresh, read).await.unwrap()
        };
        assert_eq!(join_all([0, 1, 2, 3].map(|steps| ask(steps, Freshness::exact))).await, [1, 2, 2, 2]);
        assert_eq!(ask(50, Freshness::recent).await, 2);
        assert_eq!(ask(50, Freshness::recent).await, 3);
    }
}
