//! The commit of a fold, and clearing up after one that was cut short. Both happen under the database's lock.
//!
//! The new version is first written as a delta. Were it a full manifest, a crash before the pointer moves would
//! leave it in the server's way: the server writes its own next version as a delta, and at its next start would
//! prefer our stale file. A stale delta is simply overwritten.

use std::collections::BTreeSet;

use compactd_storage::json::encode;
use compactd_storage::{Error, ErrorKind, Key, Result, ShardedJob, Store, Swap, SwapLock, TaskIo};
use serde::Serialize;

use crate::codec::manifest::{self, Delta, Descriptor, INDEX, Index, LOCK, Manifest, POINTER, Pointer};
use crate::publish::next_version::NextVersion;

pub const LOCKED: &str =
    "a running rfdb-server holds the database's LOCK and would not notice a compaction; stop it, then retry";

pub fn lock(store: &Store) -> Result<SwapLock> {
    store.try_lock(&Key::new(LOCK)?)?.ok_or_else(|| Error::new(ErrorKind::Locked, LOCKED))
}

pub async fn replace(store: &Store, key: Key, document: &impl Serialize) -> Result<()> {
    let io = TaskIo::for_metadata(store);
    io.put(key, &encode(document)?).await?;
    io.settle().await
}

/// Gives the checked files of the next version their names, and moves the pointer.
pub async fn commit(store: &Store, held: &SwapLock, next: &NextVersion) -> Result<()> {
    let rename = |staged: &Key, key: Key| store.rename_all(&[(staged.clone(), key)]);
    // A server that was killed can have left this version in full, which would be read in place of our delta.
    // Naming the delta syncs the directory, and so this too.
    store.delete(&manifest::full_key(next.version)?).await?;
    // The delta comes first, because it tells the next run which segments a crash has left.
    rename(&next.documents.delta, manifest::delta_key(next.version)?)?;
    store.rename_all(&next.segments)?;
    rename(&next.documents.index, Key::new(INDEX)?)?;

    let pointer = Key::new(POINTER)?;
    let expected = store.get(&pointer, 4096).await?;
    match store.swap(held, &pointer, expected.as_ref(), &encode(&Pointer { version: next.version })?).await? {
        Swap::Done => {}
        Swap::Rejected => return Err(Error::conflict("current.json changed although we hold the LOCK")),
        Swap::Unknown(error) => return Err(error),
    }

    // The full manifest only spares the server the replay of old deltas, and lets `gc` remove them.
    let checkpoint = || {
        rename(&next.documents.full, manifest::full_key(next.version)?)?;
        rename(&next.documents.index_with_full, Key::new(INDEX)?)
    };
    if let Err(error) = checkpoint() {
        tracing::warn!(%error, "committed, but could not write the full manifest");
    }
    Ok(())
}

/// Removes the segments and the delta of a commit that never moved the pointer.
pub async fn roll_back(store: &Store, _held: &SwapLock) -> Result<()> {
    let version = Pointer::read(store).await?;
    let key = manifest::delta_key(version.saturating_add(1))?;
    let Some(delta) = manifest::read::<Delta>(store, &key).await?.filter(|delta| delta.last_compaction.is_some())
    else {
        return Ok(());
    };
    let live: BTreeSet<u64> =
        Manifest::load(store, version).await?.0.segments().map(|segment| segment.segment_id).collect();
    let index: Index = manifest::read_required(store, INDEX).await?;
    replace(store, Key::new(INDEX)?, &Index { latest_version: version, ..index }).await?;
    let outputs = delta.l1_node_segments.iter().chain(&delta.l1_edge_segments).flatten();
    let orphans =
        outputs.filter(|output| !live.contains(&output.segment_id)).map(Descriptor::key).collect::<Result<Vec<_>>>()?;
    store.delete_all(orphans.iter()).await?;
    store.delete(&key).await
}

/// Removes what ended processes have staged, but for the outputs that wait for an orchestrator.
pub async fn clear_staged(store: &Store) -> Result<()> {
    // In this order, because a shard stores its result before it ends.
    let abandoned = store.abandoned_staged_keys()?;
    let awaited = ShardedJob::unpublished_outputs(store).await?;
    store.delete_all(abandoned.iter().filter(|key| !awaited.contains(key))).await
}
