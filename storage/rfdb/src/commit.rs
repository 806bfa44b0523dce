//! The commit of a fold, and clearing up after one that was cut short. Both happen under the database's lock.
//!
//! The new version is first written as a delta. Were it a full manifest, a crash before the pointer moves would
//! leave it in the server's way: the server writes its own next version as a delta, and at its next start would
//! prefer our stale file. A stale delta is simply overwritten.

use std::collections::BTreeSet;
use std::time::Duration;

use compactd_storage::json::encode;
use compactd_storage::{Error, ErrorKind, JobIo, Key, Result, ShardedJob, Store, Swap, SwapLock};
use serde::Serialize;

use crate::fold::{Folded, STAGED};
use crate::manifest::{
    self, Compaction, Delta, Descriptor, INDEX, Index, Kind, LOCK, Manifest, POINTER, Pointer, Snapshot,
};

pub const LOCKED: &str =
    "a running rfdb-server holds the database's LOCK and would not notice a compaction; stop it, then retry";

pub fn lock(store: &Store) -> Result<SwapLock> {
    store.try_lock(&Key::new(LOCK)?)?.ok_or_else(|| Error::new(ErrorKind::Locked, LOCKED))
}

pub async fn replace(store: &Store, key: Key, document: &impl Serialize) -> Result<()> {
    let io = JobIo::for_metadata(store);
    io.put(key, &encode(document)?).await?;
    io.settle().await
}

/// The step from `current`, which is what was folded, to the folded state.
pub async fn prepare(
    store: &Store,
    current: &Manifest,
    folded: &Folded,
    index: &Index,
    now: Duration,
) -> Result<Delta> {
    let on_disk = store.list("segments").await?.into_iter().filter_map(|listed| manifest::segment_id(&listed.key));
    let last_id: u64 = on_disk
        .chain(index.referenced_segments.iter().copied())
        .chain(current.segments().map(|segment| segment.segment_id))
        .max()
        .unwrap_or(0);
    let outputs = (last_id.saturating_add(1)..)
        .zip(&folded.outputs)
        .map(|(segment_id, (_, output))| Descriptor { segment_id, ..output.clone() });
    let (nodes, edges) = outputs.partition(|output| output.segment_type == Kind::Nodes);

    let ids = |segments: &[Descriptor]| segments.iter().map(|segment| segment.segment_id).collect();
    let version = current.version.saturating_add(1);
    Ok(Delta {
        version,
        parent_version: current.version,
        created_at: now.as_secs(),
        removed_node_segment_ids: ids(&current.node_segments),
        removed_edge_segment_ids: ids(&current.edge_segments),
        removed_tombstone_nodes: current.tombstoned_node_ids.iter().copied().collect(),
        removed_tombstone_edges: current.tombstoned_edge_keys.iter().cloned().collect(),
        l1_node_segments: Some(nodes),
        l1_edge_segments: Some(edges),
        last_compaction: Some(Compaction {
            manifest_version: version,
            timestamp_ms: now.as_millis() as u64,
            l0_segments_merged: current.level0().count() as u64,
        }),
        ..Delta::default()
    })
}

fn outputs(delta: &Delta) -> impl Iterator<Item = &Descriptor> {
    delta.l1_node_segments.iter().chain(&delta.l1_edge_segments).flatten()
}

pub async fn commit(
    store: &Store,
    held: &SwapLock,
    mut manifest: Manifest,
    mut index: Index,
    folded: &Folded,
    delta: Delta,
) -> Result<()> {
    // A server that was killed can have left this version in full, which would be read in place of our delta.
    // Writing the delta syncs the directory, and so this too.
    store.delete(&manifest::full_key(delta.version)?).await?;
    index.snapshots.retain(|snapshot| snapshot.version < delta.version);
    // The delta comes first, because it tells the next run which segments a crash has left.
    replace(store, manifest::delta_key(delta.version)?, &delta).await?;
    let renames =
        folded.outputs.iter().zip(outputs(&delta)).map(|((staged, _), output)| Ok((staged.clone(), output.key()?)));
    store.rename_all(&renames.collect::<Result<Vec<_>>>()?)?;
    index.latest_version = delta.version;
    index.referenced_segments.extend(outputs(&delta).map(|output| output.segment_id));
    replace(store, Key::new(INDEX)?, &index).await?;

    let pointer = Key::new(POINTER)?;
    match store
        .swap(held, &pointer, store.get(&pointer, 4096).await?.as_ref(), &encode(&Pointer { version: delta.version })?)
        .await?
    {
        Swap::Done => {}
        Swap::Rejected => return Err(Error::conflict("current.json changed although we hold the LOCK")),
        Swap::Unknown(error) => return Err(error),
    }

    // The full manifest only spares the server the replay of old deltas, and lets `gc` remove them.
    manifest.apply(delta);
    index.snapshots.push(Snapshot {
        version: manifest.version,
        created_at: manifest.created_at,
        tags: Default::default(),
        stats: manifest.stats,
    });
    let checkpoint = async {
        replace(store, manifest::full_key(manifest.version)?, &manifest).await?;
        replace(store, Key::new(INDEX)?, &index).await
    };
    checkpoint.await.unwrap_or_else(|error| tracing::warn!(%error, "committed, but could not write the full manifest"));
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
    let orphans = outputs(&delta)
        .filter(|output| !live.contains(&output.segment_id))
        .map(Descriptor::key)
        .collect::<Result<Vec<_>>>()?;
    store.delete_all(orphans.iter()).await?;
    store.delete(&key).await
}

/// A running compactd whose outputs go with these notices that before it commits, and merges again.
pub async fn clear_staged(store: &Store) -> Result<()> {
    let (staged, awaited) = (store.list(STAGED).await?, ShardedJob::unpublished_outputs(store).await?);
    store.delete_all(staged.iter().map(|listed| &listed.key).filter(|key| !awaited.contains(key))).await
}
