//! A Parquet file's footer. The decoder allocates whatever length a list claims, and a failed allocation ends the
//! process, so the footer's Thrift structure is walked first.

use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use compactd_storage::{Error, Result};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use crate::guard::guarded;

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

pub fn read(name: &str, file: &File) -> Result<ParquetMetaData> {
    let failure = |cause| Error::io("read", name, cause);
    let read = |range: Range<u64>| {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start).map(|()| bytes).map_err(failure)
    };
    let len = file.metadata().map_err(failure)?.len();
    decode(name, &read(place(name, len, &read(tail(name, len)?)?)?)?)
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
