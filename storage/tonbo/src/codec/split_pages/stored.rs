//! Reads a stored page as a stream.

use std::io::{self, BufReader, Read, Take};

use parquet::basic::{Compression, Type};
use parquet::file::metadata::ColumnChunkMetaData;

use crate::codec::hybrid::{self, Decoder};
use crate::codec::page_header::{PageHeader, PageKind};
use crate::codec::source::{Source, Verdict};
use crate::codec::whole_pages::WRONG_LENGTH;

pub const PIECE_LEVELS: usize = 32 << 10;
pub const TOO_FEW_VALUES: &str = "a page has fewer values than it says";

/// What the pages of one column of one row group have in common.
pub struct Column {
    pub source: Source,
    is_compressed: bool,
    /// `None` if each value has its length in front of it.
    pub value_bytes: Option<usize>,
    /// Of repetition and of definition, in the order in which a page has them. It has none where this is 0.
    pub max_levels: [i16; 2],
}

impl Column {
    /// The column is not boolean, and is compressed with zstd or not at all.
    pub fn new(source: &Source, chunk: &ColumnChunkMetaData) -> Column {
        let column = chunk.column_descr();
        let value_bytes = match column.physical_type() {
            Type::INT32 | Type::FLOAT => Some(4),
            Type::INT64 | Type::DOUBLE => Some(8),
            Type::INT96 => Some(12),
            Type::FIXED_LEN_BYTE_ARRAY => Some(column.type_length() as usize),
            Type::BYTE_ARRAY | Type::BOOLEAN => None,
        };
        Column {
            source: source.clone(),
            is_compressed: chunk.compression() != Compression::UNCOMPRESSED,
            value_bytes,
            max_levels: [column.max_rep_level(), column.max_def_level()],
        }
    }

    pub fn open_body(&self, header: &PageHeader) -> Verdict<Body> {
        let stored = self.source.stream(header.body.clone());
        let bytes: Box<dyn Read + Send> =
            if self.is_compressed { Box::new(zstd::Decoder::new(stored)?) } else { Box::new(stored) };
        Ok(Body { rest: BufReader::new(bytes).take(header.bytes), value_bytes: self.value_bytes })
    }

    pub fn open_data_page(&self, header: &PageHeader) -> Verdict<DataPage> {
        let mut body = self.open_body(header)?;
        let mut levels = [None, None];
        for (decoder, max) in levels.iter_mut().zip(self.max_levels).filter(|(_, max)| *max > 0) {
            let (len, mut bytes) = (body.read_length()?, Vec::new());
            body.copy(len as usize, &mut bytes)?;
            *decoder = Some(Decoder::new(bytes, hybrid::bits_for(max)));
        }
        let values = if header.kind == PageKind::Positions {
            let mut bytes = Vec::new();
            body.rest.read_to_end(&mut bytes)?;
            body.finish()?;
            let (&bits, positions) = bytes.split_first().ok_or(TOO_FEW_VALUES)?;
            Values::Positions(Decoder::new(positions.to_vec(), usize::from(bits)))
        } else {
            Values::Plain(body)
        };
        Ok(DataPage { levels, present_level: self.max_levels[1] as u32, levels_left: header.values, values })
    }
}

/// The decompressed bytes of a page.
pub struct Body {
    /// Limited to the length that the page's header gives.
    rest: Take<BufReader<Box<dyn Read + Send>>>,
    value_bytes: Option<usize>,
}

impl Body {
    fn read_length(&mut self) -> Verdict<u32> {
        let mut bytes = [0; 4];
        self.rest.read_exact(&mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    }

    fn copy(&mut self, len: usize, to: &mut Vec<u8>) -> Verdict {
        if len as u64 > self.rest.limit() {
            return Err(TOO_FEW_VALUES.into());
        }
        let start = to.len();
        to.resize(start + len, 0);
        Ok(self.rest.read_exact(&mut to[start..])?)
    }

    /// Appends the next values in the plain encoding.
    pub fn copy_values(&mut self, count: usize, to: &mut Vec<u8>) -> Verdict {
        if let Some(width) = self.value_bytes {
            return self.copy(count.saturating_mul(width), to);
        }
        for _ in 0..count {
            let len = self.read_length()?;
            to.extend_from_slice(&len.to_le_bytes());
            self.copy(len as usize, to)?;
        }
        Ok(())
    }

    /// Like the host, refuses a page of another length than its header gives.
    pub fn finish(mut self) -> Verdict {
        io::copy(&mut self.rest, &mut io::sink())?;
        if self.rest.limit() > 0 || self.rest.into_inner().read(&mut [0])? > 0 {
            return Err(WRONG_LENGTH.into());
        }
        Ok(())
    }
}

pub enum Values {
    Plain(Body),
    Positions(Decoder),
}

/// A data page has a pair of levels for each value or null.
pub struct DataPage {
    levels: [Option<Decoder>; 2],
    /// The definition level of a value that is there.
    present_level: u32,
    pub levels_left: usize,
    pub values: Values,
}

impl DataPage {
    /// Appends the next `count` levels of each kind that the page has. Returns how many values go with them.
    pub fn take_levels(&mut self, count: usize, to: &mut [Vec<u32>; 2]) -> Verdict<usize> {
        self.levels_left -= count;
        for (decoder, levels) in self.levels.iter_mut().zip(to.iter_mut()) {
            let Some(decoder) = decoder else { continue };
            let expected = levels.len() + count;
            levels.extend(decoder.take(count));
            if levels.len() < expected {
                return Err(TOO_FEW_VALUES.into());
            }
        }
        let absent = to[1].iter().rev().take(count).filter(|&&level| level != self.present_level).count();
        Ok(count - absent)
    }
}
