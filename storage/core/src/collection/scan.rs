//! One look at a whole store: its garbage, its trash, and how much each takes. It changes nothing.

use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::leftovers::Leftovers;
use super::{Collection, Keep};
use crate::{Garbage, Listed, Result, Retention, Search, Store, Trash};

/// What a scan has found.
pub struct Scan {
    /// What the format can do without.
    pub garbage: Garbage,
    /// As it was listed.
    pub trash: Trash,
    /// What each part of the store takes.
    pub space: Space,
    /// Whether some garbage was left out because it may be a daemon's unpublished output.
    pub has_spared: bool,
    /// When the trash began to be listed, by the store's clock. The pointers were read after that.
    pub(super) listed_at: Duration,
    pub(super) leftovers: Leftovers,
}

/// The sizes of a store, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Space {
    /// Everything in it, also what is not the dataset's.
    pub store_bytes: u64,
    /// The current data, without any of its past.
    pub live_bytes: u64,
    /// What could go: garbage, the trash, and what compactd has left behind.
    pub reclaimable_bytes: u64,
    /// The part of that which is in the trash.
    pub trash_bytes: u64,
}

/// What a collection keeps of a listing of the whole store.
#[derive(Default)]
pub(super) struct Overview {
    pub trash: Trash,
    /// What else is under `compactd/`, in key order.
    own: Vec<Listed>,
    store_bytes: u64,
}

impl Collection {
    pub(super) async fn overview(&self, store: &Store) -> Result<Overview> {
        let add = |overview: &mut Overview, listed: Listed| {
            overview.store_bytes += listed.bytes;
            let is_trash = overview.trash.take_note_of(store, &listed, |key| self.format.may_trash(key));
            if !is_trash && listed.key.as_str().starts_with("compactd/") {
                overview.own.push(listed);
            }
        };
        let mut overview = store.gather_all(|name| name == "compactd", add).await?;
        overview.own.sort_by(|left, right| left.key.cmp(&right.key));
        Ok(overview)
    }

    /// How many objects that a current version names are in the trash and nowhere else.
    pub async fn count_restorable(&self) -> Result<u64> {
        let scan = self.scan(&self.store, Keep::for_time(Duration::ZERO)).await?;
        let Some(watch) = &scan.garbage.watch else { return Ok(0) };
        let (mut count, mut previous) = (0, None);
        for entry in scan.trash.entries() {
            if previous.as_ref() != Some(&entry.original) && watch.names(&entry.original) {
                count += u64::from(self.store.len_of(&entry.original).await?.is_none());
            }
            previous = Some(entry.original);
        }
        Ok(count)
    }

    /// Reads through `store`, which may be a metered handle on this collection's.
    pub async fn scan(&self, store: &Store, keep: Keep) -> Result<Scan> {
        let listing_began = Instant::now();
        let Overview { trash, own, store_bytes } = self.overview(store).await?;
        let now = store.now(&*self.clock);
        let listed_at = now.saturating_sub(listing_began.elapsed());
        let since = now.saturating_sub(keep.retention);
        let leftovers = Leftovers::among(store, &own, since, now).await?;

        let retention = Retention { versions: keep.versions, since, now, trims_history: keep.trims_history };
        let mut garbage =
            self.format.find_garbage(store, Search { retention, trash: &trash, memory: &self.memory }).await?;
        let found_bytes = garbage.bytes();
        let num_found = garbage.objects.len();
        garbage.objects.retain(|object| !leftovers.may_be_unpublished(object.modified));
        garbage.kept_bytes += found_bytes - garbage.bytes();

        let trash_bytes = trash.bytes();
        let reclaimable_bytes =
            garbage.bytes() + trash_bytes + leftovers.files.iter().map(|file| file.bytes).sum::<u64>();
        let space = Space { store_bytes, live_bytes: garbage.live_bytes, reclaimable_bytes, trash_bytes };
        Ok(Scan { has_spared: garbage.objects.len() < num_found, garbage, trash, space, listed_at, leftovers })
    }
}
