//! Bounded samples of a field's records, from ranged reads. A range cannot be checked against a hash, so a sample
//! only ever informs a decision, and is never stored.

use std::collections::BinaryHeap;

use bytes::Bytes;
use compactd_storage::{Result, Store, TaskIo};
use futures::{StreamExt, stream};

use crate::codec::spatial::{Cell, Entry, Layout, SpatialTrack};
use crate::codec::vector::floats;

/// Records from one place are alike, so a sample is spread over many.
const RECORDS_PER_READ: usize = 16;
const MAX_READ_BYTES: usize = 256 << 10;
const BYTES_IN_FLIGHT: usize = 4 << 20;

pub struct Sampled<'a> {
    pub anchor: u64,
    pub cell: Cell,
    pub code: &'a [u8],
    pub vector: Vec<f32>,
}

pub fn has_exact_vectors(track: &SpatialTrack) -> bool {
    track.layout.compressor.is_none() || track.entries().all(|entry| entry.vectors.is_some())
}

pub fn record_count(track: &SpatialTrack) -> u64 {
    track.layout.records_of_all(track.entries())
}

/// Consecutive records of one bucket.
#[derive(Clone, Copy)]
struct Window {
    entry: Entry,
    first: u64,
    count: u64,
}

/// The places of the chosen records, which are read as a stream. Records without exact vectors are left out.
pub struct Sample<'a> {
    track: &'a SpatialTrack,
    windows: Vec<Window>,
}

impl<'a> Sample<'a> {
    /// About `wanted` records, each as likely as any other; all if there are no more.
    pub fn spread(track: &'a SpatialTrack, wanted: usize) -> Sample<'a> {
        let total = record_count(track);
        let stride = total.div_ceil((wanted / RECORDS_PER_READ).max(1) as u64).max(1);
        let (mut sample, mut next) = (Sample { track, windows: Vec::new() }, stride / 2);
        for entry in track.entries() {
            let count = track.layout.records_of(&entry);
            if total <= wanted as u64 {
                sample.add(entry, 0, count);
                continue;
            }
            while next < count {
                let len = count.min(RECORDS_PER_READ as u64);
                sample.add(entry, next.min(count - len), len);
                next = next.saturating_add(stride);
            }
            next -= count;
        }
        sample
    }

    /// The first records of the buckets that start earliest.
    pub fn oldest(track: &'a SpatialTrack, wanted: usize) -> Sample<'a> {
        let mut earliest = BinaryHeap::new();
        for entry in track.entries() {
            earliest.push((entry.range.start, entry));
            if earliest.len() > wanted / 4 {
                earliest.pop();
            }
        }
        let each = (4 * wanted / earliest.len().max(1)) as u64;
        let mut sample = Sample { track, windows: Vec::new() };
        for (_, entry) in earliest.into_sorted_vec() {
            sample.add(entry, 0, track.layout.records_of(&entry).min(each));
        }
        sample
    }

    fn add(&mut self, entry: Entry, first: u64, count: u64) {
        if self.track.layout.compressor.is_some() && entry.vectors.is_none() {
            return;
        }
        let most = (MAX_READ_BYTES / self.row_len()).max(RECORDS_PER_READ);
        for skipped in (0..count).step_by(most) {
            self.windows.push(Window { entry, first: first + skipped, count: (count - skipped).min(most as u64) });
        }
    }

    fn row_len(&self) -> usize {
        let layout = &self.track.layout;
        layout.record_len + if layout.compressor.is_some() { layout.vector_len } else { 0 }
    }

    pub fn num_records(&self) -> usize {
        self.windows.iter().map(|window| window.count as usize).sum()
    }

    /// At most `wanted` of the records, evenly spaced.
    pub fn thinned(&self, wanted: usize) -> Sample<'a> {
        let singles = self.windows.iter().flat_map(|window| {
            (0..window.count).map(|offset| Window { first: window.first + offset, count: 1, ..*window })
        });
        Sample { track: self.track, windows: singles.step_by(self.num_records().div_ceil(wanted).max(1)).collect() }
    }

    pub async fn for_each(self, io: &TaskIo, mut visit: impl FnMut(Sampled<'_>)) -> Result<()> {
        let (store, track, layout) = (&io.store().metered(io.meter().clone()), self.track, &self.track.layout);
        let largest = self.windows.iter().map(|window| window.count as usize).max().unwrap_or(1) * self.row_len();
        let overlap = (BYTES_IN_FLIGHT / largest).clamp(1, store.read_overlap());
        let mut reads = stream::iter(self.windows).map(|window| read(store, track, window)).buffered(overlap);
        while let Some((cell, records, vectors)) = reads.next().await.transpose()? {
            for (position, record) in records.chunks(layout.record_len).enumerate() {
                let Some((anchor, code)) = record.split_first_chunk() else { continue };
                let exact = match &vectors {
                    Some(vectors) => &vectors[position * layout.vector_len..][..layout.vector_len],
                    None => code,
                };
                visit(Sampled { anchor: u64::from_be_bytes(*anchor), cell, code, vector: floats(exact) });
            }
        }
        Ok(())
    }
}

/// The window's cell, its records and, if those hold only codes, its vectors.
async fn read(store: &Store, track: &SpatialTrack, window: Window) -> Result<(Cell, Bytes, Option<Bytes>)> {
    let (Window { entry, first, count }, layout) = (window, &track.layout);
    let range = |header: usize, each: usize| {
        let start = first.saturating_mul(each as u64).saturating_add(header as u64);
        start..start.saturating_add(count * each as u64)
    };
    let bucket = track.dir.object(entry.cell, entry.bucket);
    let records = store.get_range(&bucket.key, range(layout.header_len, layout.record_len)).await?;
    let Some(hash) = entry.vectors.filter(|_| layout.compressor.is_some()) else {
        return Ok((entry.cell, records, None));
    };
    let vectors = track.dir.object("vectors", hash);
    let vectors = store.get_range(&vectors.key, range(Layout::VECTORS_HEADER_LEN, layout.vector_len)).await?;
    Ok((entry.cell, records, Some(vectors)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scratch_store::ScratchStore;

    async fn anchors(sample: Sample<'_>, io: &TaskIo) -> Vec<u64> {
        let mut anchors = Vec::new();
        sample.for_each(io, |record| anchors.push(record.anchor)).await.unwrap();
        anchors
    }

    #[tokio::test]
    async fn a_sample_goes_through_the_meter_and_is_no_larger_than_wanted() {
        let store = ScratchStore::new();
        let track = store.track(256, &[(0..700).collect(), (700..1000).collect()]).await;
        for wanted in [64, 512, 999, 1000, 5000] {
            let io = store.io(1 << 20);
            let found = anchors(Sample::spread(&track, wanted), &io).await;
            assert!((wanted.min(1000) * 9 / 10..=wanted + RECORDS_PER_READ).contains(&found.len()), "{wanted}");
            assert_eq!(io.meter().bytes_read(), (found.len() * track.layout.record_len) as u64);
        }
        assert_eq!(anchors(Sample::spread(&track, 1000).thinned(4), &store.io(1 << 20)).await, [0, 250, 500, 750]);
    }
}
