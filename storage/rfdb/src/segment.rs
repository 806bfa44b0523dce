//! Reads a segment. It has no checksum, so its structure is checked in full before any record is used.

use std::ops::Range;

use crate::manifest::{Delta, Kind, Manifest};

pub const MAGIC: &[u8; 4] = b"SGV2";
pub const VERSION: u16 = 2;
pub const HEADER_LEN: usize = 32;
pub const FOOTER_LEN: usize = 48;
pub const FOOTER_MAGIC: u32 = 0x4654_5232;

/// A node is `[id, content hash]` with its semantic id, type, name, file and metadata.
/// An edge is `[src, dst]` with its type and metadata.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub numbers: [u128; 2],
    pub strings: [&'a str; 5],
}

/// Where a segment's columns start.
pub struct Columns {
    pub strings: usize,
    pub string_count: usize,
    /// With the width of each.
    pub numbers: [(usize, usize); 2],
    pub end: usize,
}

impl Columns {
    pub fn of(kind: Kind, records: usize) -> Columns {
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
    pub records: usize,
    columns: Columns,
    strings: Vec<&'a str>,
}

/// Little-endian.
fn number(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(padded)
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
        }
        let columns = Columns::of(kind, records.min(bytes.len()));
        if field(6..7) != kind as usize || columns.end > footer || columns.end != field(footer + 32..footer + 40) {
            return Err(format!("the segment does not hold the {records} {kind:?} that its header counts"));
        }

        let strings = bytes
            .get(field(footer + 24..footer + 32)..footer)
            .and_then(parse_strings)
            .ok_or("the segment's string table is not valid")?;
        if bytes[columns.strings..][..4 * columns.string_count * records]
            .chunks(4)
            .any(|index| number(index) >= strings.len() as u128)
        {
            return Err("a record names a string that the segment does not have".to_owned());
        }
        Ok(Segment { bytes, records, columns, strings })
    }

    pub fn number(&self, column: usize, row: usize) -> u128 {
        let (start, width) = self.columns.numbers[column];
        number(&self.bytes[start + width * row..][..width])
    }

    pub fn string(&self, column: usize, row: usize) -> &'a str {
        self.strings[number(&self.bytes[self.columns.strings + 4 * (column * self.records + row)..][..4]) as usize]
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

pub fn decode_for_fuzzing(bytes: &[u8]) {
    let _ = (serde_json::from_slice::<Manifest>(bytes), serde_json::from_slice::<Delta>(bytes));
    for kind in [Kind::Nodes, Kind::Edges] {
        let Ok(segment) = Segment::parse(bytes, kind) else { continue };
        if let Ok((rewritten, _)) =
            crate::segment_writer::encode(kind, 0, (0..segment.records).map(|row| segment.record(row)))
        {
            assert!(Segment::parse(&rewritten, kind).is_ok());
        }
    }
}
