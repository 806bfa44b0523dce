//! A publish whose outcome the store has not told.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::Edit;

/// Remembers an attempt to commit from just before it is sent until its outcome is known.
///
/// A caller that gets no answer publishes the same edits again. The format then sends the very same attempt, which
/// can land only once, instead of making a new commit that would find its inputs gone.
pub struct InDoubt<Attempt>(Mutex<Option<(Vec<Edit>, Arc<Attempt>)>>);

impl<Attempt> Default for InDoubt<Attempt> {
    fn default() -> InDoubt<Attempt> {
        InDoubt(Mutex::new(None))
    }
}

impl<Attempt> InDoubt<Attempt> {
    /// The unsettled attempt to commit exactly these edits.
    pub fn attempt_for(&self, edits: &[Edit]) -> Option<Arc<Attempt>> {
        self.0.lock().as_ref().filter(|(sent, _)| sent == edits).map(|(_, attempt)| attempt.clone())
    }

    /// Notes an attempt that is about to be sent.
    pub fn begin(&self, edits: &[Edit], attempt: Attempt) -> Arc<Attempt> {
        let attempt = Arc::new(attempt);
        *self.0.lock() = Some((edits.to_vec(), attempt.clone()));
        attempt
    }

    /// Forgets the attempt, which is now known to have landed or lost.
    pub fn settle(&self) {
        *self.0.lock() = None;
    }
}
