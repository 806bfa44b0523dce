//! Bounded samples of a field's records, from ranged reads. A range cannot be checked against a hash, so a sample
//! only ever informs a decision, and is never stored.

use compactd_storage::{Result, TaskIo};
use futures::{StreamExt, TryStreamExt, stream};

use crate::codec::spatial::{Cell, Entry, Layout, SpatialTrack};
use crate::codec::vector::floats;

/// Records from one place are alike, so a sample is spread over many.
const RECORDS_PER_READ: usize = 16;

pub struct Sampled {
    pub anchor: u64,
    pub cell: Cell,
    pub code: Vec<u8>,
    pub vector: Vec<f32>,
}

pub fn has_exact_vectors(track: &SpatialTrack) -> bool {
    track.layout.compressor.is_none() || track.entries().all(|entry| entry.vectors.is_some())
}

pub fn record_count(track: &SpatialTrack) -> u64 {
    track.layout.records_of_all(track.entries())
}

/// About `wanted` records, each as likely as any other; all if there are no more. None without exact vectors.
pub async fn spread(io: &TaskIo, track: &SpatialTrack, wanted: usize) -> Result<Vec<Sampled>> {
    let total = record_count(track);
    let stride = (total / (wanted / RECORDS_PER_READ).max(1) as u64).max(1);
    let (mut windows, mut next) = (Vec::new(), stride / 2);
    for entry in track.entries() {
        let count = track.layout.records_of(&entry);
        if total <= wanted as u64 {
            windows.push((entry, 0, count));
            continue;
        }
        while next < count {
            let len = count.min(RECORDS_PER_READ as u64);
            windows.push((entry, next.min(count - len), len));
            next = next.saturating_add(stride);
        }
        next -= count;
    }
    read(io, track, windows).await
}

/// The first records of the buckets that start earliest.
pub async fn oldest(io: &TaskIo, track: &SpatialTrack, wanted: usize) -> Result<Vec<Sampled>> {
    let mut entries: Vec<Entry> = track.entries().collect();
    entries.sort_by_key(|entry| entry.range.start);
    entries.truncate(wanted / 4);
    let each = (4 * wanted / entries.len().max(1)) as u64;
    read(io, track, entries.into_iter().map(|entry| (entry, 0, track.layout.records_of(&entry).min(each))).collect())
        .await
}

async fn read(io: &TaskIo, track: &SpatialTrack, mut windows: Vec<(Entry, u64, u64)>) -> Result<Vec<Sampled>> {
    let layout = &track.layout;
    windows.retain(|(entry, _, count)| *count > 0 && (layout.compressor.is_none() || entry.vectors.is_some()));
    let read_window = |(entry, first, count): (Entry, u64, u64)| async move {
        let range = |header: usize, each: usize| {
            let start = first.saturating_mul(each as u64).saturating_add(header as u64);
            start..start.saturating_add(count * each as u64)
        };
        let records = io
            .store()
            .get_range(&track.dir.object(entry.cell, entry.bucket).key, range(layout.header_len, layout.record_len))
            .await?;
        let vectors = match entry.vectors.filter(|_| layout.compressor.is_some()) {
            Some(hash) => Some(
                io.store()
                    .get_range(
                        &track.dir.object("vectors", hash).key,
                        range(Layout::VECTORS_HEADER_LEN, layout.vector_len),
                    )
                    .await?,
            ),
            None => None,
        };
        io.meter().worked().await;
        let sampled = records.chunks(layout.record_len).enumerate().filter_map(|(position, record)| {
            let (anchor, code) = record.split_first_chunk()?;
            let vector = floats(
                vectors.as_ref().map_or(code, |vectors| &vectors[position * layout.vector_len..][..layout.vector_len]),
            );
            Some(Sampled { anchor: u64::from_be_bytes(*anchor), cell: entry.cell, code: code.to_vec(), vector })
        });
        Ok(sampled.collect::<Vec<_>>())
    };
    stream::iter(windows).map(read_window).buffered(io.store().read_overlap()).try_concat().await
}
