//! Stored buckets and packs, against the entries that name them.

use compactd_storage::{Key, Result, RowCount, TaskIo};

use super::payload;
use crate::codec::bucket::BucketCheck;
use crate::codec::hash::Hash;
use crate::codec::objects::TrackDir;
use crate::codec::scalar::{self, EntryRef, RowCounter, Stage, StagedPack};
use crate::codec::spatial::{Entry, SpatialTrack};

pub struct StoredBucket {
    /// The bucket and its rerank vectors, each with its bytes or its damage.
    pub objects: Vec<(Key, Result<u64>)>,
    pub rows: RowCount,
}

pub async fn check_bucket(io: &TaskIo, track: &SpatialTrack, entry: &Entry) -> StoredBucket {
    let mut check = BucketCheck::new(&track.layout, entry.vectors.is_some());
    let bucket = track.dir.object(entry.cell, entry.bucket);
    let outcome = payload::check(io, &bucket, Some(entry.bytes), |offset, block| check.see_bucket(offset, block)).await;
    let mut stored = StoredBucket { objects: vec![(bucket.key, outcome)], rows: RowCount::default() };
    if let Some(hash) = entry.vectors {
        let (vectors, len) = (track.dir.object("vectors", hash), track.layout.vectors_len(entry));
        let outcome = payload::check(io, &vectors, len, |offset, block| check.see_vectors(offset, block)).await;
        stored.objects.push((vectors.key, outcome));
    }
    // What the content of a damaged object says means nothing.
    if stored.objects.iter().all(|(_, outcome)| outcome.is_ok()) {
        match check.finish(&track.dir, entry) {
            Ok(checked) => stored.rows = checked.rows,
            Err(error) => stored.objects[0].1 = Err(error),
        }
    }
    stored
}

/// The bytes that were checked, and the rows.
pub async fn check_pack(io: &TaskIo, dir: &TrackDir, pack: Hash, entries: &[EntryRef<'_>]) -> Result<(u64, RowCount)> {
    let address = dir.object("bucket", pack);
    let len = io.store().len_of(&address.key).await?;
    scalar::check_pack_len(&address, len.unwrap_or(0))?;
    let (mut stage, mut staging) = (Stage::new(io), Ok(()));
    let copy = |_, block: &[u8]| {
        if staging.is_ok() {
            staging = stage.append(block);
        }
    };
    let checked = payload::check(io, &address, len, copy).await?;
    staging?;

    let (pack, mut rows) = (StagedPack { address: address.into(), place: 0..stage.len() }, RowCount::default());
    // In the order of the pack, so that what was spilled is read once.
    let mut entries = entries.to_vec();
    entries.sort_unstable_by_key(|entry| entry.get().slice);
    for entry in entries {
        let entry = entry.get();
        let (mut set, counter, mut ends) = (stage.open(&pack, &entry)?, RowCounter::of(entry.value), None);
        while let Some(chunk) = stage.next_chunk(&mut set).await? {
            counter.count(chunk.anchors(), &mut rows);
            if let Some((first, last)) = chunk.ends() {
                ends = Some((ends.map_or(first, |(first, _)| first), last));
            }
        }
        if let Some((first, last)) = ends {
            entry.check_range(first, last).map_err(|cause| pack.address.damaged(cause))?;
        }
    }
    Ok((checked, rows))
}
