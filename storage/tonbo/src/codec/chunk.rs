//! One column of one row group: what reading it takes.

use arrow_schema::DataType;
use parquet::basic::{Compression, Type};
use parquet::file::metadata::ColumnChunkMetaData;

use crate::codec::dictionaries::is_fixed_size_dictionary;
use crate::codec::page_header::{self, PageHeader, PageKind};
use crate::codec::source::{Source, Verdict};
use crate::codec::split_pages::SPLIT_MEMORY;

/// A larger page is read in pieces. The host looks at a page's size once in 1,024 values, so wide rows get such pages.
const LARGE_PAGE_BYTES: u64 = 2 << 20;

pub struct Chunk<'a> {
    pub source: &'a Source,
    pub metadata: &'a ColumnChunkMetaData,
    pub declared: &'a DataType,
    pub rows: usize,
    pub headers: Vec<PageHeader>,
    /// For each page, whether it is read in pieces.
    pub splits: Vec<bool>,
}

fn is_large(page: &PageHeader) -> bool {
    page.bytes > LARGE_PAGE_BYTES
}

impl<'a> Chunk<'a> {
    pub fn new(
        source: &'a Source,
        metadata: &'a ColumnChunkMetaData,
        declared: &'a DataType,
        rows: usize,
    ) -> Verdict<Chunk<'a>> {
        let headers = page_header::read_all(source, metadata)?;
        let can_split = matches!(metadata.compression(), Compression::ZSTD(_) | Compression::UNCOMPRESSED)
            && metadata.column_type() != Type::BOOLEAN
            && !is_fixed_size_dictionary(declared)
            && headers.iter().all(|page| !matches!(page.kind, PageKind::Other | PageKind::Version2))
            && headers.iter().skip(1).all(|page| page.kind != PageKind::Dictionary);
        let has_large_dictionary = headers.iter().any(|page| page.kind == PageKind::Dictionary && is_large(page));
        let is_split = |page: &PageHeader| {
            can_split && if page.kind == PageKind::Plain { is_large(page) } else { has_large_dictionary }
        };
        let splits = headers.iter().map(is_split).collect();
        Ok(Chunk { source, metadata, declared, rows, headers, splits })
    }

    pub fn data_headers(&self) -> impl Iterator<Item = &PageHeader> {
        self.headers.iter().filter(|page| page.kind != PageKind::Dictionary)
    }

    /// About what a decoder holds: the dictionary and one page.
    pub fn memory(&self) -> u64 {
        let (mut dictionary, mut largest) = (0, 0);
        for (page, &is_split) in self.headers.iter().zip(&self.splits) {
            match page.kind {
                PageKind::Dictionary | PageKind::Plain if is_split => largest = largest.max(SPLIT_MEMORY),
                PageKind::Dictionary => dictionary = page.bytes,
                _ => largest = largest.max(page.bytes),
            }
        }
        dictionary + largest
    }

    /// The decoded size of a row: the mean, or that in a large page if wide rows crowd there.
    pub fn row_bytes(&self) -> u64 {
        let decoded =
            self.metadata.uncompressed_size().max(self.metadata.unencoded_byte_array_data_bytes().unwrap_or(0));
        // A dictionary or a run makes numbers far smaller in the file than in memory.
        let numbers = self.metadata.num_values().saturating_mul(self.declared.primitive_width().unwrap_or(0) as i64);
        let mean = decoded.max(numbers).max(0) as u64 / self.rows.max(1) as u64;
        let large = self.headers.iter().filter(|page| is_large(page));
        large.map(|page| page.bytes / page.values.max(1) as u64).fold(mean, u64::max)
    }
}
