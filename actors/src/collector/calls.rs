//! What a collector does in its store.

use std::sync::Arc;
use std::time::Duration;

use compactd_storage::{Collection, Keep, Lease, Meter, Result, Space, Volume};

pub struct Look {
    /// The state of the pointers, if it was asked for.
    pub mark: Option<String>,
    pub restored: Volume,
    pub has_trash: bool,
    pub free_bytes: Option<u64>,
}

pub async fn look(collection: Arc<Collection>, wants_mark: bool) -> Result<Look> {
    let (restored, has_trash) = collection.guard().await?;
    let mark = if wants_mark { Some(collection.change_mark().await?) } else { None };
    Ok(Look { mark, restored, has_trash, free_bytes: collection.store().free_bytes() })
}

#[derive(Default)]
pub struct Pass {
    /// As the pass has left it.
    pub space: Space,
    pub trashed: Volume,
    pub deleted: Volume,
    pub restored: Volume,
    pub aborted_uploads: u64,
    /// Whether a later pass has more to do, even if the store does not change.
    pub has_left_work: bool,
    pub keeps_old_versions: bool,
}

/// Whether other daemons hold all of `leases`. Two collectors would lose nothing, but do the work twice.
async fn is_standby(leases: &[Lease]) -> Result<bool> {
    for lease in leases {
        if !lease.is_claimed_by_another().await? {
            return Ok(false);
        }
    }
    Ok(!leases.is_empty())
}

/// `leases` are those of the store's datasets, or none if any of them needs no lease.
pub async fn pass(
    collection: Arc<Collection>,
    retention: Option<Duration>,
    leases: Vec<Lease>,
    meter: Arc<Meter>,
) -> Result<Pass> {
    let keep = retention.map_or(Keep::DEFAULT, Keep::for_time);
    if retention.is_none() || is_standby(&leases).await? {
        let scan = collection.scan(&collection.store().metered(meter), keep).await?;
        let aborted_uploads = collection.abort_dead_uploads(&scan).await?;
        // A standby has to carry on if the other daemon dies.
        let has_left_work = scan.space.reclaimable_bytes > 0;
        return Ok(Pass { space: scan.space, aborted_uploads, has_left_work, ..Pass::default() });
    }
    let collected = collection.collect(keep, meter).await?;
    Ok(Pass {
        space: collected.space_after(),
        trashed: collected.trashed,
        deleted: collected.deleted,
        restored: collected.restored,
        aborted_uploads: collected.aborted_uploads,
        has_left_work: collected.scan.has_spared
            || collected.scan.garbage.history.as_ref().is_some_and(|history| history.undated_versions > 0),
        keeps_old_versions: collection.store().keeps_old_versions(),
    })
}
