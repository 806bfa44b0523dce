//! Where things are in a segment, for its reader and its writer.

use crate::codec::manifest::Kind;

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

/// What makes two records copies of one: an edge's source, destination and type, or a node's id with `0` and `""`.
pub type RecordKey<'a> = (u128, u128, &'a str);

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

/// Little-endian.
pub fn number(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    padded[..bytes.len()].copy_from_slice(bytes);
    u128::from_le_bytes(padded)
}
