//! Reads a column's pages whole, or in pieces where they are large.

use parquet::file::page_index::offset_index::PageLocation;

use crate::codec::chunk::Chunk;
use crate::codec::pages::Pages;
use crate::codec::source::Verdict;
use crate::codec::split_pages::SplitPages;
use crate::codec::whole_pages::WholePages;

/// With `places`, the library finds each page through the offset index, as the host does.
pub fn pages_of(chunk: &Chunk<'_>, places: Option<&[PageLocation]>) -> Verdict<Box<dyn Pages>> {
    let whole = WholePages::new(chunk, places)?;
    if !chunk.splits.contains(&true) {
        return Ok(Box::new(whole));
    }
    let pages = chunk.headers.iter().cloned().zip(chunk.splits.iter().copied()).collect();
    Ok(Box::new(SplitPages::new(chunk.source, chunk.metadata, pages, whole)))
}
