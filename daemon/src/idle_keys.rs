//! Warnings about settings that can have no effect.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};

use compactd_config::IdleKey;

/// Warns of each key once, however many Refs share its table and however often they are opened.
#[derive(Clone, Default)]
pub struct IdleKeyLog(Arc<Mutex<BTreeSet<(String, IdleKey)>>>);

impl IdleKeyLog {
    pub fn warn(&self, dataset: &str, keys: &[IdleKey]) {
        let mut told = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for idle in keys {
            if told.insert((dataset.to_owned(), idle.clone())) {
                tracing::warn!(dataset, key = idle.key, reason = idle.reason, "a setting has no effect");
            }
        }
    }
}
