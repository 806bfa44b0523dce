//! Reads pages whole. The library finds and parses them, but zstd is undone here, in one step: the library sets up a
//! stream for each page, and copies every byte twice more.

use std::cell::RefCell;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::column::page::{Page, PageReader};
use parquet::file::page_index::offset_index::PageLocation;
use parquet::file::serialized_reader::SerializedPageReader;
use zstd::bulk::Decompressor;

use crate::codec::chunk::Chunk;
use crate::codec::page_header::PageKind;
use crate::codec::pages::Pages;
use crate::codec::source::{Source, Verdict};

pub const WRONG_LENGTH: &str = "a page is not as long as its header says";

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub struct WholePages {
    reader: SerializedPageReader<Source>,
    /// The decompressed length of each page to come; `None` if the library decompresses them.
    lengths: Option<std::vec::IntoIter<u64>>,
}

fn decompress(stored: &[u8], len: u64) -> Verdict<Bytes> {
    let mut page = Vec::new();
    page.try_reserve_exact(len as usize)?;
    DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress_to_buffer(stored, &mut page))?;
    if page.len() as u64 != len {
        return Err(WRONG_LENGTH.into());
    }
    Ok(page.into())
}

impl WholePages {
    pub fn new(chunk: &Chunk<'_>, places: Option<&[PageLocation]>) -> Verdict<WholePages> {
        let mut metadata = chunk.metadata.clone();
        let mut lengths = None;
        if matches!(metadata.compression(), Compression::ZSTD(_))
            && chunk.headers.iter().all(|page| page.kind != PageKind::Version2)
        {
            metadata = metadata.into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
            lengths = Some(chunk.headers.iter().map(|page| page.bytes).collect::<Vec<_>>().into_iter());
        }
        let (source, places) = (Arc::new(chunk.source.clone()), places.map(<[PageLocation]>::to_vec));
        Ok(WholePages { reader: SerializedPageReader::new(source, &metadata, chunk.rows, places)?, lengths })
    }

    pub fn skip_page(&mut self) -> Verdict {
        if let Some(lengths) = &mut self.lengths {
            lengths.next();
        }
        Ok(self.reader.skip_next_page()?)
    }
}

impl Pages for WholePages {
    fn next_page(&mut self) -> Verdict<Option<Page>> {
        let mut page = self.reader.get_next_page()?;
        if let Some(lengths) = &mut self.lengths
            && let Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) = &mut page
        {
            *buf = decompress(buf, lengths.next().ok_or(WRONG_LENGTH)?)?;
        }
        Ok(page)
    }

    fn is_at_record_boundary(&mut self) -> Verdict<bool> {
        Ok(self.reader.at_record_boundary()?)
    }
}
