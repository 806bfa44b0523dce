//! Giving space back, in any format: beside live writers through the trash, or at once while they are paused.
//!
//! Age alone cannot tell garbage. A writer that sends an old batch again revives the objects of that batch without
//! touching them, and names them only when it commits. So garbage first goes into the trash, where a writer that comes
//! later does not find it and writes it anew. The `guard` puts back what a commit names. One retention later every writer
//! that came earlier has committed, and the trash is emptied.
//!
//! The safety of the data rests on the last step alone, which follows a search of all retained versions. So a crash
//! anywhere loses nothing, and neither does a second collector.

mod at_once;
mod beside_writers;
mod guard;
mod guard_state;
mod leftovers;
mod scan;

use std::sync::Arc;
use std::time::Duration;

use self::guard_state::Guard;
pub use self::scan::{Scan, Space};
use crate::{Clock, Entropy, Format, SearchMemory, Store};

/// What a collection keeps, beyond the current versions.
#[derive(Clone, Copy, Debug)]
pub struct Keep {
    /// Ancestors of each pointer that stay readable.
    pub versions: usize,
    /// What was written or replaced within this time stays, and the trash is kept for as long.
    pub retention: Duration,
    /// Whether each dataset's history starts afresh, so that the old one can go.
    pub trims_history: bool,
}

impl Keep {
    /// What `gc` keeps unless it is told otherwise.
    pub const DEFAULT: Keep = Keep { versions: 10, retention: Duration::from_secs(24 * 3600), trims_history: false };

    /// Only what has been current within `retention`.
    pub const fn for_time(retention: Duration) -> Keep {
        Keep { versions: 0, retention, trims_history: false }
    }
}

/// A number of objects, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Volume {
    /// How many there are.
    pub objects: u64,
    /// What they take up.
    pub bytes: u64,
}

impl Volume {
    /// Counts one more object.
    pub fn add(&mut self, bytes: u64) {
        self.objects += 1;
        self.bytes += bytes;
    }
}

impl std::ops::AddAssign for Volume {
    fn add_assign(&mut self, other: Volume) {
        self.objects += other.objects;
        self.bytes += other.bytes;
    }
}

/// What a collection has done.
pub struct Collected {
    /// What it found.
    pub scan: Scan,
    /// Moved into the trash.
    pub trashed: Volume,
    /// Gone for good.
    pub deleted: Volume,
    /// The part of that which was in the trash.
    pub emptied: Volume,
    /// Taken out of the trash, because a version names it.
    pub restored: Volume,
    /// Multipart uploads of dead compactd processes that were aborted.
    pub aborted_uploads: u64,
    /// Why the history was not trimmed although that was asked for. All else was done.
    pub trim_failure: Option<crate::Error>,
}

impl Collected {
    /// The sizes that the scan has found, less what has been done since.
    pub fn space_after(&self) -> Space {
        let before = self.scan.space;
        let gone_from_trash = self.emptied.bytes + self.restored.bytes;
        Space {
            store_bytes: before.store_bytes.saturating_sub(self.deleted.bytes),
            live_bytes: before.live_bytes,
            reclaimable_bytes: before.reclaimable_bytes.saturating_sub(self.deleted.bytes + self.restored.bytes),
            trash_bytes: (before.trash_bytes + self.trashed.bytes).saturating_sub(gone_from_trash),
        }
    }

    /// For a run that has only looked.
    pub fn nothing_of(scan: Scan) -> Collected {
        let none = Volume::default();
        Collected {
            scan,
            trashed: none,
            deleted: none,
            emptied: none,
            restored: none,
            aborted_uploads: 0,
            trim_failure: None,
        }
    }
}

/// `items` in runs of `len`, the last of which may be shorter.
fn batches<T>(mut items: impl Iterator<Item = T>, len: usize) -> impl Iterator<Item = Vec<T>> {
    std::iter::from_fn(move || Some(items.by_ref().take(len).collect::<Vec<T>>()).filter(|batch| !batch.is_empty()))
}

/// The collection of one store. Its calls may overlap.
pub struct Collection {
    format: &'static dyn Format,
    store: Store,
    clock: Arc<dyn Clock>,
    entropy: Entropy,
    memory: SearchMemory,
    guard: tokio::sync::Mutex<Guard>,
}

impl Collection {
    /// For a store that holds datasets of `format`. This sends no request.
    pub fn new(format: &'static dyn Format, store: Store, clock: Arc<dyn Clock>, entropy: Entropy) -> Collection {
        Collection { format, store, clock, entropy, memory: SearchMemory::default(), guard: Default::default() }
    }

    /// The store that is collected.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Text that changes with every commit in the store.
    pub async fn change_mark(&self) -> crate::Result<String> {
        self.format.change_mark(&self.store).await
    }
}
