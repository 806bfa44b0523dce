//! Tries what the daemon will need of a store.

mod disk;
mod finding;
mod objects;

pub use finding::{Finding, Verdict};

use super::Store;
use crate::{Clock, Entropy, Result};

/// Writes only under `compactd/`, and removes what it has written.
pub async fn check_store(store: &Store, clock: &dyn Clock, entropy: &Entropy) -> Result<Vec<Finding>> {
    let mut findings = objects::check(store, clock, entropy).await?;
    findings.extend(disk::check(store).await);
    Ok(findings)
}
