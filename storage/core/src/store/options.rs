//! The settings that every store of a process is opened with.

use std::path::PathBuf;

/// How a store is reached, apart from where it is.
#[derive(Clone, Debug, PartialEq)]
pub struct StoreOptions {
    /// How many requests may be under way at once.
    pub max_requests: usize,
    /// Where a remote store's outputs and spills wait. A local store uses its own disk.
    pub scratch_dir: PathBuf,
    /// Whether to ask the cloud's instance metadata service when no other credentials are set.
    pub instance_credentials: bool,
}

impl Default for StoreOptions {
    fn default() -> StoreOptions {
        StoreOptions { max_requests: 64, scratch_dir: std::env::temp_dir(), instance_credentials: false }
    }
}
