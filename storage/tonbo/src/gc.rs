//! Finds the Parquet files that no retained version names: replaced inputs, and outputs that were never published.

use std::collections::BTreeSet;

use async_trait::async_trait;
use compactd_storage::{
    CommitWatch, Error, Garbage, GarbageObject, Key, Listed, Result, Retention, ShardedJob, Store, Trash,
};

use crate::codec::log::Log;
use crate::codec::manifest::{Table, Version, sst_key};

const HEAD: &str = "manifest/version/head.json";

pub fn is_sst(key: &Key) -> bool {
    key.as_str().starts_with("sst/") && key.as_str().ends_with(".parquet")
}

pub async fn witness(store: &Store) -> Result<String> {
    Ok(Log::new(store, "version").position().await?.seq().to_string())
}

pub async fn find(store: &Store, retention: Retention) -> Result<Garbage> {
    let log = Log::new(store, "version");
    let head = log.position().await?.seq();

    let log_objects = store.list("manifest/version").await?;
    let written_at =
        |key: &str| log_objects.iter().find(|listed| listed.key.as_str() == key).map(|listed| listed.modified);
    // After a restore, any file may belong to the version that was current until then.
    let has_jumped = match (written_at(HEAD), written_at(log.segment_key(head)?.as_str())) {
        (Some(moved_at), Some(committed_at)) => retention.is_recent_jump(moved_at, committed_at),
        _ => false,
    };
    let recent: BTreeSet<&Key> =
        log_objects.iter().filter(|listed| retention.is_recent(listed)).map(|listed| &listed.key).collect();
    let mut oldest = head.saturating_sub(retention.versions as u64).max(1);
    // A version was current until the next segment was written.
    for seq in (2..=oldest).rev() {
        if recent.contains(&log.segment_key(seq)?) {
            oldest = seq - 1;
        }
    }

    let mut versions: Vec<Version> = Vec::new();
    for table in Table::all(store).await?.values() {
        versions.push(table.state(&log, oldest.min(head)).await?.version);
    }
    let mut kept: BTreeSet<Key> = ShardedJob::unpublished_outputs(store).await?.into_iter().collect();
    // A segment beyond the head is committed too.
    for seq in oldest.. {
        let (key, segment) = (log.segment_key(seq)?, log.segment(seq).await?);
        let Some(segment) = segment else { if seq > head { break } else { return Err(Error::missing(key)) } };
        for record in segment.records.into_iter().filter(|record| record.key.get("TableVersion").is_some()) {
            versions.extend(record.payload().map_err(|cause| Error::damaged(&key, cause))?);
        }
        for version in versions.drain(..) {
            kept.extend(
                version.all().flat_map(|(_, sst)| sst.paths()).map(|path| sst_key(path)).collect::<Result<Vec<_>>>()?,
            );
        }
    }

    let is_garbage = |listed: &Listed| {
        let is_old = !has_jumped && !retention.is_recent(listed);
        is_sst(&listed.key) && is_old && !kept.contains(&listed.key)
    };
    let listing = store.list("sst").await?;
    if head == 0 && listing.iter().any(is_garbage) {
        return Err(Error::damaged(HEAD, "there are SSTs, but it is missing; nothing was deleted"));
    }
    let (current, largest_id) = current_files(store).await?;
    let garbage = |listed: &Listed| GarbageObject {
        // After a crash or a restore, the host counts on from the largest id that the table has.
        is_name_reusable: host_id(&listed.key).is_some_and(|id| largest_id.is_none_or(|largest| id > largest)),
        ..GarbageObject::new(listed, "sst")
    };
    let objects = listing.iter().filter(|listed| is_garbage(listed)).map(garbage).collect();
    let live_bytes = listing.iter().filter(|listed| current.contains(&listed.key)).map(|listed| listed.bytes).sum();
    let watch: Box<dyn CommitWatch> = Box::new(Named(kept));
    Ok(Garbage { live_bytes, watch: Some(watch), ..Garbage::among(listing.iter(), objects, head.to_string()) })
}

/// The id of a file that a host has named. Our own names have a unique part after the id.
fn host_id(key: &Key) -> Option<u64> {
    key.file_name().split('.').next()?.parse().ok()
}

/// The files of the newest version of every table, and the largest id among them.
async fn current_files(store: &Store) -> Result<(BTreeSet<Key>, Option<u64>)> {
    let (log, mut files, mut largest_id) = (Log::new(store, "version"), BTreeSet::new(), None);
    let head = log.position().await?.seq();
    for table in Table::all(store).await?.values() {
        for (_, sst) in table.state(&log, head).await?.version.all() {
            largest_id = largest_id.max(Some(sst.sst_id));
            for path in sst.paths() {
                files.insert(sst_key(path)?);
            }
        }
    }
    Ok((files, largest_id))
}

/// A file is named again by a commit that comes late, or after a restore of the log.
struct Named(BTreeSet<Key>);

#[async_trait]
impl CommitWatch for Named {
    async fn catch_up(&mut self, store: &Store, _: &Trash) -> Result<()> {
        self.0.extend(current_files(store).await?.0);
        Ok(())
    }

    fn names(&self, key: &Key) -> bool {
        self.0.contains(key)
    }
}
