//! What the server needs of a version in order to read it correctly. `verify` applies these checks to the current
//! version, a fold to its inputs and outputs, and a publish to the documents that it has written.

use std::collections::BTreeSet;

use compactd_storage::{Error, Key, Result, RowCount, Store, TaskIo, Verification};

use crate::codec::manifest::{self, CONFIG, Config, Descriptor, INDEX, Index, Kind, Level, Manifest, Pointer};
use crate::codec::segment::{SegmentReader, Source};

pub async fn verify(io: &TaskIo) -> Result<Verification> {
    let store = &io.store().metered(io.meter().clone());
    let (manifest, _) = Manifest::load(store, Pointer::read(store).await?).await?;
    let mut report = Verification::default();
    if let Err(error) = check_manifest(store, &manifest).await {
        report.record("the manifest", Err(error))?;
    }
    if let Err(error) = manifest::read_required(store, INDEX).await.and_then(|index| check_index(&index, &manifest)) {
        report.record(INDEX, Err(error))?;
    }
    for (level, descriptor) in manifest.by_precedence(Kind::Nodes).chain(manifest.by_precedence(Kind::Edges)) {
        let key = descriptor.key()?;
        let checked = check_segment(io, &key, descriptor, level).await;
        report.record(key, checked.map(|_| descriptor.byte_size))?;
    }
    Ok(report)
}

/// Counts the rows of a segment that passes. It writes nothing, not even to scratch space.
pub async fn check_segment(io: &TaskIo, key: &Key, descriptor: &Descriptor, level: Level) -> Result<RowCount> {
    let (source, _) = Source::open(io, key.clone(), descriptor.byte_size, io.memory() / 4).await?;
    count_rows(&source, descriptor, level, io.memory()).await
}

pub async fn count_rows(source: &Source, descriptor: &Descriptor, level: Level, memory: usize) -> Result<RowCount> {
    let (mut reader, mut count) = (SegmentReader::open(source, descriptor, level, memory).await?, RowCount::default());
    while let Some(batch) = reader.next_batch().await? {
        (0..batch.rows).for_each(|row| count.add_row(batch.fingerprint(row)));
    }
    Ok(count)
}

/// Whether the lists of segments agree with each other and with the number of shards.
pub async fn check_manifest(store: &Store, manifest: &Manifest) -> Result<()> {
    let Config { shard_count } = manifest::read_required(store, CONFIG).await?;
    let mut ids = BTreeSet::new();
    for kind in [Kind::Nodes, Kind::Edges] {
        let mut shards_with_level1 = BTreeSet::new();
        for (level, segment) in manifest.by_precedence(kind) {
            let fault = if segment.segment_type != kind {
                "the manifest lists it among segments of the other kind".to_owned()
            } else if segment.shard_id >= shard_count.get() {
                format!("its shard does not exist, because {CONFIG} counts {shard_count}")
            } else if !ids.insert(segment.segment_id) {
                "the manifest lists its id twice".to_owned()
            } else if level == Level::One && !shards_with_level1.insert(segment.shard_id) {
                "the manifest lists another level-1 segment of its shard and kind".to_owned()
            } else {
                continue;
            };
            return Err(Error::damaged(segment.key()?, fault));
        }
    }
    Ok(())
}

/// The server numbers new segments from the largest id in the index, and would write over a segment beyond that.
///
/// Only level 1 counts, because the server's own index can leave out segments of level 0.
pub fn check_index(index: &Index, manifest: &Manifest) -> Result<()> {
    if index.latest_version != manifest.version {
        // The server rebuilds such an index.
        return Ok(());
    }
    let largest = index.referenced_segments.last().copied().unwrap_or(0);
    match manifest.level1().find(|segment| segment.segment_id > largest) {
        Some(segment) => {
            Err(Error::damaged(INDEX, format!("it misses {}, whose id the server would use again", segment.key()?)))
        }
        None => Ok(()),
    }
}
