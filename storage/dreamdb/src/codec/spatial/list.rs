//! The entries of a leaf in about 45 bytes each, and 32 more with rerank vectors.

use super::entry::{Cell, Entry};
use crate::codec::hash::Hash;
use crate::codec::objects::Coverage;
use crate::codec::pages::Packable;

const NUMBERS: usize = 5;
const HASH_LEN: usize = 32;

/// One number of every record: its distance from the smallest, in as many bytes as the largest needs.
#[derive(Clone, Copy, Default)]
struct Column {
    smallest: u64,
    mask: u64,
    offset: u8,
}

/// Records of one length: the numbers, the bucket, and the vectors if any entry has them.
#[derive(Default)]
pub struct EntryList {
    columns: [Column; NUMBERS],
    numbers_len: usize,
    record_len: usize,
    len: usize,
    records: Box<[u8]>,
}

fn numbers_of(entry: &Entry) -> [u64; NUMBERS] {
    let shape = u64::from(entry.cell.len()) << 1 | u64::from(entry.vectors.is_some());
    [entry.cell.number(), shape, entry.range.start, entry.range.end.wrapping_sub(entry.range.start), entry.bytes]
}

impl Packable for Entry {
    type List = EntryList;

    fn pack(entries: &mut [Entry]) -> EntryList {
        EntryList::pack(entries)
    }
}

impl EntryList {
    pub fn pack(entries: &[Entry]) -> EntryList {
        let numbers: Vec<[u64; NUMBERS]> = entries.iter().map(numbers_of).collect();
        let (mut columns, mut numbers_len) = ([Column::default(); NUMBERS], 0);
        for (position, column) in columns.iter_mut().enumerate() {
            let values = || numbers.iter().map(|numbers| numbers[position]);
            let smallest = values().min().unwrap_or(0);
            let width = 8 - (values().max().unwrap_or(0) - smallest).leading_zeros() / 8;
            *column = Column { smallest, mask: u64::MAX.unbounded_shr(64 - 8 * width), offset: numbers_len as u8 };
            numbers_len += width as usize;
        }
        let has_vectors = entries.iter().any(|entry| entry.vectors.is_some());
        let record_len = numbers_len + HASH_LEN * (1 + usize::from(has_vectors));
        let mut records = Vec::with_capacity(entries.len() * record_len);
        for (entry, numbers) in entries.iter().zip(numbers) {
            for (number, column) in numbers.into_iter().zip(columns) {
                let width = column.mask.count_ones() as usize / 8;
                records.extend_from_slice(&(number - column.smallest).to_le_bytes()[..width]);
            }
            records.extend_from_slice(&entry.bucket.0);
            if has_vectors {
                records.extend_from_slice(&entry.vectors.map_or([0; HASH_LEN], |vectors| vectors.0));
            }
        }
        EntryList { columns, numbers_len, record_len, len: entries.len(), records: records.into() }
    }

    #[inline]
    fn get(&self, position: usize) -> Entry {
        fn bytes_at<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
            record[offset..].first_chunk().copied().expect("a hash follows the numbers, so no read leaves the record")
        }
        let record = &self.records[position * self.record_len..][..self.record_len];
        let number = |position: usize| {
            let column = &self.columns[position];
            column.smallest + (u64::from_le_bytes(bytes_at(record, column.offset.into())) & column.mask)
        };
        let (shape, start) = (number(1), number(2));
        Entry {
            cell: Cell::new(number(0), (shape >> 1) as u32),
            range: Coverage { start, end: start.wrapping_add(number(3)) },
            bytes: number(4),
            bucket: Hash(bytes_at(record, self.numbers_len)),
            vectors: (shape & 1 == 1).then(|| Hash(bytes_at(record, self.numbers_len + HASH_LEN))),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> + Send {
        (0..self.len).map(|position| self.get(position))
    }

    /// The entries must be in cell order.
    pub fn of_cell(&self, cell: Cell) -> impl Iterator<Item = Entry> {
        let (mut first, mut end) = (0, self.len);
        while first < end {
            let middle = first.midpoint(end);
            if self.get(middle).cell < cell {
                first = middle + 1;
            } else {
                end = middle;
            }
        }
        (first..self.len).map(|position| self.get(position)).take_while(move |entry| entry.cell == cell)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn entry() -> impl Strategy<Value = Entry> {
        let number = || (any::<u64>(), 0..=64u32).prop_map(|(number, shift)| number.unbounded_shr(shift));
        (number(), 1..=64u32, number(), number(), number(), any::<bool>()).prop_map(
            |(cell, len, start, end, bytes, has_vectors)| Entry {
                cell: Cell::new(cell >> (64 - len), len),
                range: Coverage { start: start.min(end), end: start.max(end) },
                bytes,
                bucket: Hash::of(&start.to_le_bytes()),
                vectors: has_vectors.then(|| Hash::of(&end.to_le_bytes())),
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn entries_come_back_as_they_were(mut entries in prop::collection::vec(entry(), 0..12)) {
            entries.sort();
            let list = EntryList::pack(&entries);
            prop_assert!(list.iter().eq(entries.iter().copied()));
            for cell in entries.chunk_by(|left, right| left.cell == right.cell) {
                prop_assert_eq!(list.of_cell(cell[0].cell).collect::<Vec<_>>(), cell);
            }
        }
    }
}
