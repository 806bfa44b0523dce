//! The headers of a column's pages, which the Parquet library keeps to itself.

use std::collections::BTreeMap;
use std::ops::Range;

use parquet::file::metadata::ColumnChunkMetaData;

use crate::codec::source::{Source, Verdict};
use crate::codec::thrift::Thrift;

/// A header does not say how long it is. Only statistics make it longer than the first of these.
const HEADER_BYTES: [u64; 3] = [64, 16 << 10, 4 << 20];

// The ids of the fields, within a header and within the struct for its type of page.
const TYPE: [i64; 2] = [0, 1];
const BYTES: [i64; 2] = [0, 2];
const STORED_BYTES: [i64; 2] = [0, 3];
const DATA_VALUES: [i64; 2] = [5, 1];
const DATA_ENCODING: [i64; 2] = [5, 2];
const LEVEL_ENCODINGS: [[i64; 2]; 2] = [[5, 3], [5, 4]];
const DICTIONARY_VALUES: [i64; 2] = [7, 1];
const DICTIONARY_ENCODING: [i64; 2] = [7, 2];
const DATA_V2_VALUES: [i64; 2] = [8, 1];

// The types of page, and the encodings.
const DATA_PAGE: u64 = 0;
const DICTIONARY_PAGE: u64 = 2;
const DATA_PAGE_V2: u64 = 3;
const PLAIN: u64 = 0;
const PLAIN_DICTIONARY: u64 = 2;
const RLE: u64 = 3;
const RLE_DICTIONARY: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageKind {
    Dictionary,
    /// Levels, then the values one after the other.
    Plain,
    /// Levels, then the position of each value in the dictionary.
    Positions,
    /// Levels, then the values in an encoding that the host does not write.
    Other,
    /// A data page whose levels are not compressed. The host writes none.
    Version2,
}

#[derive(Clone)]
pub struct PageHeader {
    pub kind: PageKind,
    pub start: u64,
    /// Where the page is, after its header.
    pub body: Range<u64>,
    /// Once it is decompressed.
    pub bytes: u64,
    /// With the nulls.
    pub values: usize,
}

fn decode(start: u64, bytes: &[u8]) -> Option<PageHeader> {
    let (mut thrift, mut fields) = (Thrift(bytes), BTreeMap::new());
    thrift.walk_struct(&mut |ids, number| _ = fields.insert(ids, number))?;
    let field = |ids| u64::try_from(i32::try_from(*fields.get(&ids)?).ok()?).ok();
    let (kind, values) = match field(TYPE)? {
        DATA_PAGE => {
            let kind = match field(DATA_ENCODING)? {
                _ if LEVEL_ENCODINGS.map(field) != [Some(RLE); 2] => PageKind::Other,
                PLAIN => PageKind::Plain,
                PLAIN_DICTIONARY | RLE_DICTIONARY => PageKind::Positions,
                _ => PageKind::Other,
            };
            (kind, field(DATA_VALUES)?)
        }
        DICTIONARY_PAGE if matches!(field(DICTIONARY_ENCODING)?, PLAIN | PLAIN_DICTIONARY | RLE_DICTIONARY) => {
            (PageKind::Dictionary, field(DICTIONARY_VALUES)?)
        }
        DATA_PAGE_V2 => (PageKind::Version2, field(DATA_V2_VALUES)?),
        _ => return None,
    };
    let body_start = start + (bytes.len() - thrift.0.len()) as u64;
    let body = body_start..body_start + field(STORED_BYTES)?;
    Some(PageHeader { kind, start, body, bytes: field(BYTES)?, values: values as usize })
}

fn read(source: &Source, rest: Range<u64>) -> Verdict<PageHeader> {
    for len in HEADER_BYTES {
        let bytes = source.read(rest.start..rest.end.min(rest.start.saturating_add(len)))?;
        if let Some(header) = decode(rest.start, &bytes).filter(|header| header.body.end <= rest.end) {
            return Ok(header);
        }
    }
    Err(format!("the page header at byte {} is not valid", rest.start).into())
}

/// Those of one column of one row group.
pub fn read_all(source: &Source, chunk: &ColumnChunkMetaData) -> Verdict<Vec<PageHeader>> {
    let (start, len) = chunk.byte_range();
    let mut rest = start..start.saturating_add(len);
    let mut headers = Vec::new();
    while !rest.is_empty() {
        let header = read(source, rest.clone())?;
        rest.start = header.body.end;
        headers.push(header);
    }
    Ok(headers)
}
