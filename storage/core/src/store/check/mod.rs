//! Tries what the daemon will need of a store.

mod disk;
mod finding;

pub use finding::{Finding, Verdict};

use super::Store;

/// Writes only under `compactd/`, and removes what it has written.
pub async fn check_store(store: &Store) -> Vec<Finding> {
    disk::check(store).await
}
