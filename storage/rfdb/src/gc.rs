//! Finds and removes the segments and manifests that no retained version needs.

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::{Garbage, GarbageObject, Key, Listed, Result, Retention, Store};

use crate::codec::manifest::{self, Descriptor, INDEX, Index, Manifest, POINTER, Pointer};
use crate::publish::commit;

fn version_of(key: &Key) -> Option<u64> {
    let name = key.as_str().strip_prefix("manifests/")?.strip_suffix(".json")?;
    name.strip_suffix(".edit").unwrap_or(name).parse().ok()
}

fn tagged(index: &Index) -> BTreeSet<u64> {
    let snapshots =
        index.snapshots.iter().filter(|snapshot| !snapshot.tags.is_empty()).map(|snapshot| snapshot.version);
    index.tag_index.values().flat_map(BTreeMap::values).copied().chain(snapshots).collect()
}

fn witness(current: u64, index: &Index) -> String {
    format!("{current} {:?}", tagged(index))
}

/// Whether the pointer was lately set to a version that existed before, as by a restore.
async fn has_jumped(store: &Store, current: u64, manifests: &[Listed], retention: Retention) -> Result<bool> {
    let listing = store.list_all(|name| name == POINTER).await?;
    let moved_at = listing.iter().find(|listed| listed.key.as_str() == POINTER).map(|listed| listed.modified);
    let own = manifests.iter().filter(|listed| version_of(&listed.key) == Some(current));
    Ok(match (moved_at, own.map(|listed| listed.modified).max()) {
        (Some(moved_at), Some(written_at)) => retention.is_recent_jump(moved_at, written_at),
        _ => false,
    })
}

pub async fn find(store: &Store, retention: Retention) -> Result<Garbage> {
    let (current, index): (u64, Index) = (Pointer::read(store).await?, manifest::read_required(store, INDEX).await?);
    let mut manifests = store.list("manifests").await?;
    manifests.retain(|listed| version_of(&listed.key).is_some());

    let stored: BTreeSet<u64> = manifests.iter().filter_map(|listed| version_of(&listed.key)).collect();
    // A version was current until the next one was written.
    let replaced_recently = manifests
        .iter()
        .filter(|listed| retention.is_recent(listed))
        .filter_map(|listed| version_of(&listed.key)?.checked_sub(1));
    let oldest = replaced_recently.fold(current.saturating_sub(retention.versions as u64), u64::min);

    let mut retained: BTreeSet<u64> = stored.range(oldest..=current).copied().chain([current]).collect();
    retained.extend(tagged(&index).intersection(&stored));
    let is_full =
        |version: u64| manifest::full_key(version).is_ok_and(|key| manifests.iter().any(|listed| listed.key == key));
    let (mut needed, mut live) = (BTreeSet::new(), BTreeSet::new());
    let mut state: Option<Manifest> = None;
    for version in retained {
        match &mut state {
            Some(before) if before.version + 1 == version && !is_full(version) => {
                before.apply(manifest::read_required(store, manifest::delta_key(version)?.as_str()).await?)
            }
            // The server removes old manifests too, and may leave deltas that lead nowhere.
            _ if version != current
                && !(1..=version).rev().take_while(|earlier| stored.contains(earlier)).any(is_full) =>
            {
                continue;
            }
            _ => {
                let (loaded, base) = Manifest::load(store, version).await?;
                needed.extend(base..version);
                state = Some(loaded);
            }
        }
        needed.insert(version);
        live.extend(state.iter().flat_map(Manifest::segments).map(Descriptor::key).collect::<Result<Vec<_>>>()?);
    }

    let segments = store.list("segments").await?;
    let live_bytes = state.iter().flat_map(Manifest::segments).map(|segment| segment.byte_size).sum();
    let among = |objects| Garbage {
        live_bytes,
        ..Garbage::among(manifests.iter().chain(&segments), objects, witness(current, &index))
    };
    if has_jumped(store, current, &manifests, retention).await? {
        // Any version may be the one that was current until then.
        return Ok(among(Vec::new()));
    }
    // A full manifest beyond the pointer is a killed server's. It must not outlive its segments, or it could be read.
    let is_uncommitted =
        |key: &Key, version| version > current && manifest::full_key(version).is_ok_and(|full| full == *key);
    let old_manifests = manifests.iter().filter(|listed| {
        version_of(&listed.key).is_some_and(|version| {
            (version < current && !needed.contains(&version)) || is_uncommitted(&listed.key, version)
        })
    });
    let old_segments = segments.iter().filter(|listed| {
        listed.key.as_str().ends_with(".seg") && !retention.is_recent(listed) && !live.contains(&listed.key)
    });
    let objects = old_manifests
        .rev()
        .map(|listed| GarbageObject::new(listed, "manifest"))
        .chain(old_segments.map(|listed| GarbageObject::new(listed, "segment")))
        .collect();
    Ok(among(objects))
}

pub async fn delete(store: &Store, found_at: &str, batch: &[GarbageObject]) -> Result<()> {
    let _held = commit::lock(store)?;
    let mut index: Index = manifest::read_required(store, INDEX).await?;
    Garbage::check_witness(&witness(Pointer::read(store).await?, &index), found_at)?;
    let versions: BTreeSet<u64> = batch.iter().filter_map(|object| version_of(&object.key)).collect();
    let ids: BTreeSet<u64> = batch.iter().filter_map(|object| manifest::segment_id(&object.key)).collect();
    // The largest id stays, so that the server never uses one twice.
    let largest = index.referenced_segments.last().copied();
    index.snapshots.retain(|snapshot| !versions.contains(&snapshot.version));
    index.referenced_segments.retain(|id| !ids.contains(id) || Some(*id) == largest);
    let has_room = match commit::replace(store, Key::new(INDEX)?, &index).await {
        Err(error) if error.lacks_space() => false,
        outcome => outcome.map(|()| true)?,
    };
    store.delete_all(batch.iter().map(|object| &object.key)).await?;
    if has_room {
        return Ok(());
    }
    // On a full disk the index has to follow. Until it does it lists old versions that are gone, as it does after the
    // server's own clean-up, so a batch that has made too little room is no reason to stop.
    match commit::replace(store, Key::new(INDEX)?, &index).await {
        Err(error) if error.lacks_space() => Ok(()),
        outcome => outcome,
    }
}
