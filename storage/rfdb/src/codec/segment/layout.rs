//! Where things are in a segment, for its reader and its writer.

use std::ops::Range;

use crate::codec::manifest::{Descriptor, Kind};

pub const MAGIC: &[u8; 4] = b"SGV2";
pub const VERSION: u16 = 2;
pub const HEADER_LEN: usize = 32;
pub const FILTER_HEADER_LEN: usize = 16;
pub const FOOTER_LEN: usize = 48;
pub const FOOTER_MAGIC: u32 = 0x4654_5232;

/// A node is `[id, content hash]` with its semantic id, type, name, file and metadata.
/// An edge is `[src, dst]` with its type and metadata. The strings are UTF-8, and are checked only as they are read.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub numbers: [u128; 2],
    pub strings: [&'a [u8]; 5],
}

/// What makes two records copies of one: an edge's source, destination and type, or a node's id with `0` and `""`.
pub type RecordKey<'a> = (u128, u128, &'a [u8]);

impl<'a> Record<'a> {
    pub fn key(&self, kind: Kind) -> RecordKey<'a> {
        match kind {
            Kind::Nodes => (self.numbers[0], 0, b""),
            Kind::Edges => (self.numbers[0], self.numbers[1], self.strings[0]),
        }
    }
}

/// How many of a record's strings are stored.
pub fn string_columns(kind: Kind) -> usize {
    if kind == Kind::Nodes { 5 } else { 2 }
}

/// How many of a record's numbers have a Bloom filter: a node's id, and both ends of an edge.
pub fn filtered_columns(kind: Kind) -> usize {
    if kind == Kind::Nodes { 1 } else { 2 }
}

/// Where a segment's columns start.
pub struct Columns {
    pub strings: usize,
    /// With the width of each.
    pub numbers: [(usize, usize); 2],
    pub end: usize,
}

impl Columns {
    pub fn of(kind: Kind, records: usize) -> Columns {
        match kind {
            Kind::Nodes => {
                let ids = (HEADER_LEN + 20 * records).next_multiple_of(16);
                Columns { strings: HEADER_LEN, numbers: [(ids, 16), (ids + 16 * records, 8)], end: ids + 24 * records }
            }
            Kind::Edges => {
                let numbers = [(HEADER_LEN, 16), (HEADER_LEN + 16 * records, 16)];
                Columns { strings: HEADER_LEN + 32 * records, numbers, end: HEADER_LEN + 40 * records }
            }
        }
    }
}

/// The parts of a stored segment. All lie within it.
pub struct Layout {
    pub records: usize,
    pub columns: Columns,
    /// The Bloom filter of each number column that has one.
    pub filters: Vec<Range<usize>>,
    pub zone_map: Range<usize>,
    pub string_table: Range<usize>,
}

pub const NO_SEGMENT: &str = "it is not a segment";

impl Layout {
    /// `end` is where the footer starts.
    pub fn parse(kind: Kind, header: &[u8], footer: &[u8], end: usize) -> Result<Layout, String> {
        let (version, records, footer_len) = (number(&header[4..6]), number(&header[8..16]), number(&footer[40..44]));
        if !header.starts_with(MAGIC) {
            return Err(NO_SEGMENT.to_owned());
        } else if version != usize::from(VERSION) {
            return Err(format!("unknown segment version {version}; this release knows version {VERSION}"));
        } else if number(&footer[44..48]) != FOOTER_MAGIC as usize {
            return Err("the segment's footer is missing".to_owned());
        } else if footer_len != FOOTER_LEN {
            return Err(format!("unknown footer size {footer_len}"));
        } else if number(&header[16..24]) != end {
            return Err("the segment's footer is not where its header says".to_owned());
        }
        let columns = Columns::of(kind, records.min(end));
        if header[6] != kind as u8 || columns.end > end || columns.end != number(&footer[32..40]) {
            return Err(format!("the segment does not hold the {records} {kind:?} that its header counts"));
        }

        let [first_filter, second_filter, zones, table] = [0, 8, 16, 24].map(|at| number(&footer[at..at + 8]));
        let part = |from: usize, to: usize| {
            let is_valid = columns.end <= from && from <= to && to <= end;
            is_valid.then_some(from..to).ok_or("the offsets in the segment's footer are not valid")
        };
        let filters = match kind {
            Kind::Nodes => vec![part(first_filter, zones)?],
            Kind::Edges => vec![part(first_filter, second_filter)?, part(second_filter, zones)?],
        };
        Ok(Layout { records, filters, zone_map: part(zones, table)?, string_table: part(table, end)?, columns })
    }
}

/// For the tests of the check before a publish: where the bits of the first Bloom filter of our own segment start.
pub fn first_filter_bits(descriptor: &Descriptor) -> usize {
    Columns::of(descriptor.segment_type, descriptor.record_count as usize).end + FILTER_HEADER_LEN
}

/// Little-endian, of at most 8 bytes.
#[inline]
pub fn number(bytes: &[u8]) -> usize {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded) as usize
}
