//! A Parquet file's footer, and the indexes that it points to. The decoder allocates whatever length a list claims,
//! and a failed allocation ends the process, so each Thrift structure is walked first.

use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use compactd_storage::{Error, Result};
use parquet::bloom_filter::Sbbf;
use parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader};

use crate::codec::guard::guarded;

const MAX_BYTES: u64 = 64 << 20;
/// The footer's length, and the magic.
const TAIL_BYTES: u64 = 8;
const MAX_DEPTH: u32 = 16;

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
    Thrift(bytes).skip(STRUCT, 0).ok_or_else(|| Error::damaged(&name, "its Parquet footer is not valid"))?;
    guarded(name, || ParquetMetaDataReader::decode_metadata(bytes))
}

fn len_of(name: &str, file: &File) -> Result<u64> {
    Ok(file.metadata().map_err(|cause| Error::io("read", name, cause))?.len())
}

fn read_range(name: &str, file: &File, range: Range<u64>) -> Result<Vec<u8>> {
    if range.start > range.end || range.end > len_of(name, file)? {
        return Err(Error::damaged(name, "its Parquet footer points beyond its end"));
    }
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map_err(|cause| Error::io("read", name, cause))?;
    Ok(bytes)
}

/// The part of the file that the footer points to; `None` if it points to none.
fn read_part(name: &str, file: &File, offset: Option<i64>, len: Option<i32>) -> Result<Option<Vec<u8>>> {
    let (Some(offset), Some(len)) = (offset, len) else { return Ok(None) };
    read_range(name, file, offset as u64..(offset as u64).saturating_add(len as u64)).map(Some)
}

pub fn read(name: &str, file: &File) -> Result<ParquetMetaData> {
    let len = len_of(name, file)?;
    let tail = read_range(name, file, tail(name, len)?)?;
    decode(name, &read_range(name, file, place(name, len, &tail)?)?)
}

/// Adds the page indexes to a footer. Like the host, it refuses a file that has rows and lacks them.
pub fn with_page_indexes(name: &str, file: &File, footer: ParquetMetaData) -> Result<ParquetMetaData> {
    for chunk in footer.row_groups().iter().flat_map(|group| group.columns()) {
        let bounds = read_part(name, file, chunk.column_index_offset(), chunk.column_index_length())?;
        let places = read_part(name, file, chunk.offset_index_offset(), chunk.offset_index_length())?;
        for index in [bounds, places].iter().flatten() {
            Thrift(index).skip(STRUCT, 0).ok_or_else(|| Error::damaged(name, "its page index is not valid"))?;
        }
    }
    let indexed = guarded(name, || {
        let mut reader =
            ParquetMetaDataReader::new_with_metadata(footer).with_page_index_policy(PageIndexPolicy::Optional);
        reader.read_page_indexes(file)?;
        reader.finish()
    })?;
    if indexed.num_row_groups() > 0 && (indexed.column_index().is_none() || indexed.offset_index().is_none()) {
        return Err(Error::damaged(name, "it has no page index, without which Tonbo fails every scan"));
    }
    Ok(indexed)
}

/// The bloom filter that the host would use for a column of a row group.
pub fn bloom_filter(name: &str, file: &File, chunk: &ColumnChunkMetaData) -> Result<Option<Sbbf>> {
    let Some(bytes) = read_part(name, file, chunk.bloom_filter_offset(), chunk.bloom_filter_length())? else {
        return Ok(None);
    };
    guarded(name, || Sbbf::from_bytes(&bytes)).map(Some)
}

// The types of Thrift's compact protocol that Parquet uses.
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const BYTE: u8 = 3;
const I16: u8 = 4;
const I64: u8 = 6;
const DOUBLE: u8 = 7;
const BINARY: u8 = 8;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    /// Every value takes at least a byte, so no list that passes is longer than the footer.
    fn skip(&mut self, kind: u8, depth: u32) -> Option<()> {
        match kind {
            TRUE | FALSE | BYTE => self.byte().map(drop),
            I16..=I64 => self.varint().map(drop),
            DOUBLE => self.0.split_off(..8).map(drop),
            BINARY => self.varint().and_then(|len| self.0.split_off(..len as usize)).map(drop),
            LIST if depth < MAX_DEPTH => {
                let header = self.byte()?;
                let len = if header >> 4 == 0xf { self.varint()? } else { u64::from(header >> 4) };
                (0..len).try_for_each(|_| self.skip(header & 0xf, depth + 1))
            }
            STRUCT if depth < MAX_DEPTH => {
                while let header @ 1.. = self.byte()? {
                    // A field whose id is no small step from the last has it in full.
                    if header >> 4 == 0 {
                        self.varint()?;
                    }
                    // A boolean field has its value in its type.
                    if !matches!(header & 0xf, TRUE | FALSE) {
                        self.skip(header & 0xf, depth + 1)?;
                    }
                }
                Some(())
            }
            _ => None,
        }
    }
}
