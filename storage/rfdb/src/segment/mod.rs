//! Reads a segment. It has no checksum, so its structure is checked in full before any record is used.

mod bloom;
mod check;
mod writer;
mod zone_map;

use std::ops::Range;

pub use self::writer::encode;
use crate::manifest::{Delta, Kind, Level, Manifest};

const MAGIC: &[u8; 4] = b"SGV2";
const VERSION: u16 = 2;
const HEADER_LEN: usize = 32;
const FOOTER_LEN: usize = 48;
const FOOTER_MAGIC: u32 = 0x4654_5232;

/// A node is `[id, content hash]` with its semantic id, type, name, file and metadata.
/// An edge is `[src, dst]` with its type and metadata.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub numbers: [u128; 2],
    pub strings: [&'a str; 5],
}

/// What makes two records copies of one: an edge's source, destination and type, or a node's id with `0` and `""`.
pub type RecordKey<'a> = (u128, u128, &'a str);

/// Where a segment's columns start.
struct Columns {
    strings: usize,
    string_count: usize,
    /// With the width of each.
    numbers: [(usize, usize); 2],
    end: usize,
}

impl Columns {
    fn of(kind: Kind, records: usize) -> Columns {
        match kind {
            Kind::Nodes => {
                let ids = (HEADER_LEN + 20 * records).next_multiple_of(16);
                Columns {
                    strings: HEADER_LEN,
                    string_count: 5,
                    numbers: [(ids, 16), (ids + 16 * records, 8)],
                    end: ids + 24 * records,
                }
            }
            Kind::Edges => {
                let numbers = [(HEADER_LEN, 16), (HEADER_LEN + 16 * records, 16)];
                Columns { strings: HEADER_LEN + 32 * records, string_count: 2, numbers, end: HEADER_LEN + 40 * records }
            }
        }
    }
}

pub struct Segment<'a> {
    bytes: &'a [u8],
    kind: Kind,
    pub records: usize,
    columns: Columns,
    /// The Bloom filter of each number column that has one.
    filters: Vec<&'a [u8]>,
    zone_map: &'a [u8],
    strings: Vec<&'a str>,
}

/// Little-endian.
fn number(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(padded)
}

impl<'a> Segment<'a> {
    fn parse(bytes: &'a [u8], kind: Kind) -> Result<Segment<'a>, String> {
        let footer = bytes
            .len()
            .checked_sub(FOOTER_LEN)
            .filter(|&footer| footer >= HEADER_LEN && bytes.starts_with(MAGIC))
            .ok_or("it is not a segment")?;
        let field = |range: Range<usize>| number(&bytes[range]) as usize;
        let (version, records, footer_len) = (field(4..6), field(8..16), field(footer + 40..footer + 44));
        if version != usize::from(VERSION) {
            return Err(format!("unknown segment version {version}; this release knows version {VERSION}"));
        } else if field(footer + 44..footer + 48) != FOOTER_MAGIC as usize {
            return Err("the segment's footer is missing".to_owned());
        } else if footer_len != FOOTER_LEN {
            return Err(format!("unknown footer size {footer_len}"));
        } else if field(16..24) != footer {
            return Err("the segment's footer is not where its header says".to_owned());
        }
        let columns = Columns::of(kind, records.min(bytes.len()));
        if field(6..7) != kind as usize || columns.end > footer || columns.end != field(footer + 32..footer + 40) {
            return Err(format!("the segment does not hold the {records} {kind:?} that its header counts"));
        }

        let [first_filter, second_filter, zones, table] = [0, 8, 16, 24].map(|at| field(footer + at..footer + at + 8));
        let part = |start: usize, end: usize| match bytes[..footer].get(start..end) {
            Some(part) if start >= columns.end => Ok(part),
            _ => Err("the offsets in the segment's footer are not valid"),
        };
        let filters = match kind {
            Kind::Nodes => vec![part(first_filter, zones)?],
            Kind::Edges => vec![part(first_filter, second_filter)?, part(second_filter, zones)?],
        };
        let zone_map = part(zones, table)?;
        let strings = parse_strings(part(table, footer)?).ok_or("the segment's string table is not valid")?;
        if bytes[columns.strings..][..4 * columns.string_count * records]
            .chunks(4)
            .any(|index| number(index) >= strings.len() as u128)
        {
            return Err("a record names a string that the segment does not have".to_owned());
        }
        Ok(Segment { bytes, kind, records, columns, filters, zone_map, strings })
    }

    pub fn number(&self, column: usize, row: usize) -> u128 {
        let (start, width) = self.columns.numbers[column];
        number(&self.bytes[start + width * row..][..width])
    }

    fn string_position(&self, column: usize, row: usize) -> usize {
        number(&self.bytes[self.columns.strings + 4 * (column * self.records + row)..][..4]) as usize
    }

    fn string(&self, column: usize, row: usize) -> &'a str {
        self.strings[self.string_position(column, row)]
    }

    pub fn key(&self, row: usize) -> RecordKey<'a> {
        match self.kind {
            Kind::Nodes => (self.number(0, row), 0, ""),
            Kind::Edges => (self.number(0, row), self.number(1, row), self.string(0, row)),
        }
    }

    /// For each row, a number that depends on every column and on the shard. Sums of these are stored in job results,
    /// so the calculation must be the same in every build.
    pub fn fingerprints(&self, shard_id: u16) -> Vec<u64> {
        let mix = |state: u64, word: u64| (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        let of_string = |text: &&str| ((text.len() as u64) << 32) | u64::from(crc32fast::hash(text.as_bytes()));
        let of_strings: Vec<u64> = self.strings.iter().map(of_string).collect();
        let of_row = |row| {
            let mut state = mix(self.kind as u64 + 1, u64::from(shard_id) << 8);
            for number in [self.number(0, row), self.number(1, row)] {
                state = mix(mix(state, number as u64), (number >> 64) as u64);
            }
            for column in 0..self.columns.string_count {
                state = mix(state, of_strings[self.string_position(column, row)]);
            }
            state
        };
        (0..self.records).map(of_row).collect()
    }

    pub fn record(&self, row: usize) -> Record<'a> {
        let strings =
            std::array::from_fn(
                |column| if column < self.columns.string_count { self.string(column, row) } else { "" },
            );
        Record { numbers: [self.number(0, row), self.number(1, row)], strings }
    }
}

fn parse_strings(table: &[u8]) -> Option<Vec<&str>> {
    let (sizes, rest) = table.split_at_checked(8)?;
    let (places, data) = rest.split_at_checked(8 * number(&sizes[..4]) as usize)?;
    let data = str::from_utf8(data).ok().filter(|data| data.len() as u128 == number(&sizes[4..]))?;
    places
        .chunks(8)
        .map(|place| data.get(number(&place[..4]) as usize..)?.get(..number(&place[4..]) as usize))
        .collect()
}

/// For the tests of the check before a publish: where the bits of the first Bloom filter of a valid segment start.
pub fn first_filter_bits(bytes: &[u8]) -> usize {
    number(&bytes[bytes.len() - FOOTER_LEN..][..8]) as usize + bloom::HEADER_LEN
}

pub fn decode_for_fuzzing(bytes: &[u8]) {
    let _ = (serde_json::from_slice::<Manifest>(bytes), serde_json::from_slice::<Delta>(bytes));
    for kind in [Kind::Nodes, Kind::Edges] {
        let Ok(segment) = Segment::parse(bytes, kind) else { continue };
        let Ok((rewritten, descriptor)) = encode(kind, 0, (0..segment.records).map(|row| segment.record(row))) else {
            continue;
        };
        let _ = Segment::parse_checked(bytes, &descriptor, Level::One);
        let reread = Segment::parse_checked(&rewritten, &descriptor, Level::Zero);
        assert!(reread.is_ok_and(|reread| reread.fingerprints(0) == segment.fingerprints(0)));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_fingerprint_depends_on_every_column_and_on_the_shard() {
        let original = Record { numbers: [1, 2], strings: ["a", "b", "c", "d", "e"] };
        let mut records = vec![original; 9];
        for (column, record) in records.iter_mut().enumerate().take(5) {
            record.strings[column] = "other";
        }
        records[5].numbers[0] += 1 << 100;
        records[6].numbers[1] += 1;
        records[7].strings.swap(0, 1);
        let (bytes, _) = encode(Kind::Nodes, 0, records.into_iter()).unwrap();
        let segment = Segment::parse(&bytes, Kind::Nodes).unwrap();

        let distinct: BTreeSet<u64> = [0, 1].into_iter().flat_map(|shard| segment.fingerprints(shard)).collect();

        assert_eq!(distinct.len(), 18);
    }
}
