//! What a collector shows of its store.

use compactd_storage::Space;
use serde::Serialize;

/// One store, as `/status.json` shows it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct StoreStatus {
    /// Its URL, and the `store` label.
    pub store: String,
    /// `None` if it is not collected.
    pub retention_seconds: Option<f64>,
    /// As the latest pass has left it; `None` before the first.
    #[serde(flatten)]
    pub space: Option<Space>,
    /// The room on its disk; `None` on S3.
    pub free_bytes: Option<u64>,
    /// What has been deleted since the collector started.
    pub collected_bytes: u64,
    /// How many objects it has put back from the trash.
    pub restored_objects: u64,
    /// When the latest pass ended, in Unix seconds.
    pub last_scan: Option<f64>,
    /// Why the latest check of commits against the trash has failed, if it has.
    pub look_error: Option<String>,
    /// The same for the latest pass.
    pub pass_error: Option<String>,
}
