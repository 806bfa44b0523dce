//! A Parquet file's footer, and the indexes that it points to. The decoder allocates whatever length a list claims,
//! and a failed allocation ends the process, so each Thrift structure is walked first.

use std::fmt::Display;
use std::ops::Range;

use compactd_storage::{Error, Result};
use parquet::bloom_filter::Sbbf;
use parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader};

use crate::codec::guard::guarded;
use crate::codec::source::Source;
use crate::codec::thrift::Thrift;

const MAX_BYTES: u64 = 64 << 20;
/// The footer's length, and the magic.
const TAIL_BYTES: u64 = 8;

pub fn tail(name: impl Display, file_len: u64) -> Result<Range<u64>> {
    Ok(file_len.checked_sub(TAIL_BYTES).ok_or_else(|| Error::damaged(name, "it is too short for Parquet"))?..file_len)
}

pub fn place(name: impl Display, file_len: u64, tail: &[u8]) -> Result<Range<u64>> {
    let end = file_len.saturating_sub(TAIL_BYTES);
    match tail.split_first_chunk().map(|(len, magic)| (u64::from(u32::from_le_bytes(*len)), magic)) {
        Some((len, b"PAR1")) if (1..=MAX_BYTES.min(end)).contains(&len) => Ok(end - len..end),
        _ => Err(Error::damaged(name, "it does not end with a Parquet footer")),
    }
}

pub fn decode(name: impl Display, bytes: &[u8]) -> Result<ParquetMetaData> {
    Thrift(bytes).skip_struct().ok_or_else(|| Error::damaged(&name, "its Parquet footer is not valid"))?;
    guarded(name, || ParquetMetaDataReader::decode_metadata(bytes))
}

/// The part of the file that the footer points to; `None` if it points to none.
fn read_part(source: &Source, offset: Option<i64>, len: Option<i32>) -> Result<Option<Vec<u8>>> {
    let (Some(offset), Some(len)) = (offset, len) else { return Ok(None) };
    source.read(offset as u64..(offset as u64).saturating_add(len as u64)).map(Some)
}

pub fn read(source: &Source) -> Result<ParquetMetaData> {
    let name = source.name();
    let tail = source.read(tail(name, source.len())?)?;
    decode(name, &source.read(place(name, source.len(), &tail)?)?)
}

/// Adds the page indexes to a footer. Like the host, it refuses a file that has rows and lacks them.
pub fn with_page_indexes(source: &Source, footer: ParquetMetaData) -> Result<ParquetMetaData> {
    let name = source.name();
    for chunk in footer.row_groups().iter().flat_map(|group| group.columns()) {
        let bounds = read_part(source, chunk.column_index_offset(), chunk.column_index_length())?;
        let places = read_part(source, chunk.offset_index_offset(), chunk.offset_index_length())?;
        for index in [bounds, places].iter().flatten() {
            Thrift(index).skip_struct().ok_or_else(|| Error::damaged(name, "its page index is not valid"))?;
        }
    }
    let indexed = source.decoding(|| {
        let mut reader =
            ParquetMetaDataReader::new_with_metadata(footer).with_page_index_policy(PageIndexPolicy::Optional);
        reader.read_page_indexes(source)?;
        reader.finish()
    })?;
    if indexed.num_row_groups() > 0 && (indexed.column_index().is_none() || indexed.offset_index().is_none()) {
        return Err(Error::damaged(name, "it has no page index, without which Tonbo fails every scan"));
    }
    Ok(indexed)
}

/// The bloom filter that the host would use for a column of a row group.
pub fn bloom_filter(source: &Source, chunk: &ColumnChunkMetaData) -> Result<Option<Sbbf>> {
    let Some(bytes) = read_part(source, chunk.bloom_filter_offset(), chunk.bloom_filter_length())? else {
        return Ok(None);
    };
    source.decoding(|| Sbbf::from_bytes(&bytes)).map(Some)
}
