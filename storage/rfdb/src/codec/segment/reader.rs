//! Reads a segment. It has no checksum, so its structure is checked in full before any record is used.

use std::ops::Range;

use super::bloom;
use super::layout::{Columns, FOOTER_LEN, FOOTER_MAGIC, HEADER_LEN, MAGIC, Record, RecordKey, VERSION, number};
use crate::codec::manifest::Kind;

pub struct Segment<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) kind: Kind,
    pub records: usize,
    pub(super) columns: Columns,
    /// The Bloom filter of each number column that has one.
    pub(super) filters: Vec<&'a [u8]>,
    pub(super) zone_map: &'a [u8],
    pub(super) strings: Vec<&'a str>,
}

impl<'a> Segment<'a> {
    pub fn parse(bytes: &'a [u8], kind: Kind) -> Result<Segment<'a>, String> {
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

    pub(super) fn string_position(&self, column: usize, row: usize) -> usize {
        number(&self.bytes[self.columns.strings + 4 * (column * self.records + row)..][..4]) as usize
    }

    pub(super) fn string(&self, column: usize, row: usize) -> &'a str {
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::codec::segment::writer::encode;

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
