//! Finds the Parquet files that no retained version names: replaced inputs, and outputs that were never published.

use std::collections::BTreeSet;

use compactd_storage::{Error, Garbage, Key, Listed, Result, Retention, ShardedJob, Store, Waste};

use crate::log::Log;
use crate::manifest::{Table, Version, sst_key};

pub async fn witness(store: &Store) -> Result<String> {
    Ok(Log::new(store, "version").position().await?.seq().to_string())
}

pub async fn find(store: &Store, retention: Retention) -> Result<Garbage> {
    let log = Log::new(store, "version");
    let head = log.position().await?.seq();

    let recent: BTreeSet<Key> = store
        .list("manifest/version/segments")
        .await?
        .into_iter()
        .filter(|listed| retention.is_recent(listed))
        .map(|listed| listed.key)
        .collect();
    // A version was current until the next segment was written.
    let mut oldest = head.saturating_sub(retention.versions as u64).max(1);
    while oldest > 1 && recent.contains(&log.segment_key(oldest)?) {
        oldest -= 1;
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

    let is_waste = |listed: &Listed| {
        listed.key.as_str().ends_with(".parquet") && !retention.is_recent(listed) && !kept.contains(&listed.key)
    };
    let listing = store.list("sst").await?;
    if head == 0 && listing.iter().any(is_waste) {
        return Err(Error::damaged(
            "manifest/version/head.json",
            "there are SSTs, but it is missing; nothing was deleted",
        ));
    }
    let objects = listing.iter().filter(|listed| is_waste(listed)).map(|listed| Waste::new(listed, "sst")).collect();
    Ok(Garbage::among(listing.iter(), objects, head.to_string()))
}
