//! Decodes a bucket and its rerank vectors from blocks of their bytes. `verify` feeds it what it reads, and the
//! writer what it sends to the store.

use std::collections::VecDeque;

use compactd_storage::{Result, RowCount};

use super::cursor::Records;
use super::header::Headers;
use crate::codec::objects::{Coverage, TrackDir};
use crate::codec::spatial::{Entry, Layout};

/// The first sixteen and the last eight bytes of a record or a vector. Those tell rows apart, and hashing all of
/// each would cost as much as the merge itself.
fn fingerprint(unit: &[u8]) -> u64 {
    let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes));
    match unit.split_first_chunk() {
        Some((first, rest)) => {
            word(Some(first)) ^ word(rest.first_chunk()).rotate_left(21) ^ word(unit.last_chunk()).rotate_left(42)
        }
        None => unit.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

fn row_fingerprint(record: u64, vector: u64) -> u64 {
    record.wrapping_add(vector.rotate_left(7))
}

/// Counts `records` in the way that the check does.
pub fn count_rows(records: Records<'_>, count: &mut RowCount) {
    for row in records.iter() {
        count.add_row(row_fingerprint(fingerprint(row.records), fingerprint(row.vectors)));
    }
}

/// Cuts an object into its header and units of one length, wherever its blocks end.
struct Splitter {
    header: Vec<u8>,
    header_len: usize,
    unit_len: usize,
    /// The start of a unit that continues in the next block.
    partial: Vec<u8>,
    len: u64,
}

impl Splitter {
    fn new(header_len: usize, unit_len: usize) -> Splitter {
        Splitter { header: Vec::new(), header_len, unit_len, partial: Vec::new(), len: 0 }
    }

    /// A block either follows the last one, or is the header written again.
    fn push(&mut self, offset: u64, mut block: &[u8], mut visit: impl FnMut(&[u8])) {
        if offset < self.len {
            self.header = block.to_vec();
            return;
        }
        self.len += block.len() as u64;
        fill(&mut self.header, self.header_len, &mut block);
        if !self.partial.is_empty() {
            fill(&mut self.partial, self.unit_len, &mut block);
            if self.partial.len() < self.unit_len {
                return;
            }
            visit(&self.partial);
            self.partial.clear();
        }
        let units = block.chunks_exact(self.unit_len);
        self.partial.extend_from_slice(units.remainder());
        units.for_each(visit);
    }
}

/// Moves bytes from the front of `block` until `buffer` has `len`.
fn fill(buffer: &mut Vec<u8>, len: usize, block: &mut &[u8]) {
    let (taken, rest) = block.split_at(block.len().min(len.saturating_sub(buffer.len())));
    buffer.extend_from_slice(taken);
    *block = rest;
}

pub struct BucketCheck {
    layout: Layout,
    records: Splitter,
    vectors: Option<Splitter>,
    /// The fingerprints of records whose vectors have not come yet, and the other way round.
    unpaired_records: VecDeque<u64>,
    unpaired_vectors: VecDeque<u64>,
    /// The lowest and the highest anchor.
    anchors: Option<(u64, u64)>,
    is_ascending: bool,
    rows: RowCount,
}

pub struct CheckedBucket {
    pub rows: RowCount,
    /// Whether each anchor is above the one before. An append's bucket need not be so, but a merge's must.
    pub is_ascending: bool,
}

impl BucketCheck {
    pub fn new(layout: &Layout, has_vectors: bool) -> BucketCheck {
        BucketCheck {
            layout: *layout,
            records: Splitter::new(layout.header_len, layout.record_len),
            vectors: has_vectors.then(|| Splitter::new(Layout::VECTORS_HEADER_LEN, layout.vector_len)),
            unpaired_records: VecDeque::new(),
            unpaired_vectors: VecDeque::new(),
            anchors: None,
            is_ascending: true,
            rows: RowCount::default(),
        }
    }

    pub fn see_bucket(&mut self, offset: u64, block: &[u8]) {
        self.records.push(offset, block, |record| {
            let anchor = record.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
            self.is_ascending &= self.anchors.is_none_or(|(_, highest)| highest < anchor);
            let (lowest, highest) = self.anchors.unwrap_or((anchor, anchor));
            self.anchors = Some((lowest.min(anchor), highest.max(anchor)));
            match self.vectors {
                Some(_) => self.unpaired_records.push_back(fingerprint(record)),
                None => self.rows.add_row(row_fingerprint(fingerprint(record), fingerprint(&[]))),
            }
        });
        self.pair();
    }

    pub fn see_vectors(&mut self, offset: u64, block: &[u8]) {
        if let Some(vectors) = &mut self.vectors {
            vectors.push(offset, block, |vector| self.unpaired_vectors.push_back(fingerprint(vector)));
        }
        self.pair();
    }

    fn pair(&mut self) {
        let pairs = self.unpaired_records.len().min(self.unpaired_vectors.len());
        for (record, vector) in self.unpaired_records.drain(..pairs).zip(self.unpaired_vectors.drain(..pairs)) {
            self.rows.add_row(row_fingerprint(record, vector));
        }
    }

    /// Compares what was seen with the entry that names it.
    pub fn finish(self, dir: &TrackDir, entry: &Entry) -> Result<CheckedBucket> {
        let bucket = dir.object(entry.cell, entry.bucket);
        if self.records.len != entry.bytes {
            let (actual, listed) = (self.records.len, entry.bytes);
            return Err(bucket.damaged(format!("the object is {actual} bytes long, but its index says {listed}")));
        }
        Headers::check_bucket(&self.records.header, &self.layout, entry.bytes)
            .map_err(|cause| bucket.damaged(cause))?;
        if let Some((lowest, highest)) = self.anchors
            && !entry.range.contains(Coverage::of_anchors(lowest, highest))
        {
            let range = entry.range;
            return Err(bucket.damaged(format!("its anchors {lowest} to {highest} leave its entry's range {range}")));
        }
        if let Some((vectors, hash)) = self.vectors.zip(entry.vectors) {
            let (address, records) = (dir.object("vectors", hash), self.layout.records_of(entry));
            Headers::check_vectors(&vectors.header, &self.layout, records).map_err(|cause| address.damaged(cause))?;
            if self.layout.vectors_len(entry) != Some(vectors.len) {
                return Err(address.damaged(format!("it does not hold the {records} vectors of its bucket")));
            }
        }
        Ok(CheckedBucket { rows: self.rows, is_ascending: self.is_ascending })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::hash::Hash;
    use crate::codec::spatial::{Cell, Modality};

    const MODALITY: &str = "embedding.f32.dim=3.bucketed";

    fn layout() -> Layout {
        Layout::raw(Modality::parse(MODALITY).unwrap())
    }

    fn records_and_vectors(anchors: &[u64]) -> (Vec<u8>, Vec<u8>) {
        let record = |anchor: &u64| [&anchor.to_be_bytes()[..], &[*anchor as u8; 12]].concat();
        (anchors.iter().flat_map(record).collect(), anchors.iter().flat_map(|&anchor| [!anchor as u8; 12]).collect())
    }

    fn check(records: &[u8], vectors: &[u8], range: Coverage, block_len: usize) -> Result<CheckedBucket> {
        let mut headers = Headers::new(&layout(), MODALITY, Hash::of(b"index"), true);
        headers.set_count(records.len() / 20);
        let (bucket, vectors) = ([&headers.bucket, records].concat(), [&headers.vectors.unwrap(), vectors].concat());
        let mut check = BucketCheck::new(&layout(), true);
        for (offset, block) in (0..).step_by(block_len).zip(bucket.chunks(block_len)) {
            check.see_bucket(offset, block);
        }
        for (offset, block) in (0..).step_by(block_len).zip(vectors.chunks(block_len)) {
            check.see_vectors(offset, block);
        }
        let hash = Hash::of(&bucket);
        let entry =
            Entry { cell: Cell::new(0, 1), range, bytes: bucket.len() as u64, bucket: hash, vectors: Some(hash) };
        check.finish(&TrackDir::new(hash, MODALITY).unwrap(), &entry)
    }

    #[test]
    fn the_rows_are_the_same_wherever_the_blocks_end() {
        let (records, vectors) = records_and_vectors(&[1, 2, 5, 9]);
        let mut expected = RowCount::default();
        count_rows(Records { records: &records, vectors: &vectors, record_len: 20, vector_len: 12 }, &mut expected);
        for block_len in 1..=250 {
            let checked = check(&records, &vectors, Coverage::of_anchors(1, 9), block_len).unwrap();
            assert_eq!((checked.rows, checked.is_ascending), (expected, true), "{block_len}");
        }
    }

    #[test]
    fn vectors_in_another_order_make_other_rows() {
        let ((records, vectors), (_, swapped)) = (records_and_vectors(&[1, 2]), records_and_vectors(&[2, 1]));
        let rows = |vectors| check(&records, vectors, Coverage::of_anchors(1, 2), 64).unwrap().rows;
        assert_ne!(rows(&vectors), rows(&swapped));
    }

    #[test]
    fn a_repeated_or_earlier_anchor_is_not_ascending() {
        for anchors in [[1, 3, 3], [1, 3, 2]] {
            let (records, vectors) = records_and_vectors(&anchors);
            assert!(!check(&records, &vectors, Coverage::of_anchors(1, 3), 64).unwrap().is_ascending);
        }
    }

    #[test]
    fn an_anchor_outside_the_entry_and_a_missing_vector_are_damage() {
        let (records, vectors) = records_and_vectors(&[1, 7]);
        let cause =
            |vectors, last| check(&records, vectors, Coverage::of_anchors(1, last), 64).err().unwrap().to_string();
        assert!(cause(&vectors, 6).contains("leave its entry's range"));
        assert!(cause(&vectors[..12], 7).contains("does not hold the 2 vectors"));
    }
}
