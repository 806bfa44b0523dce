//! The pages of a column, whichever way they are read.

use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::ParquetError;

use crate::codec::source::Verdict;

/// Pages that are read from first to last.
pub trait Pages: Send {
    fn next_page(&mut self) -> Verdict<Option<Page>>;

    /// Whether the last page is known to have ended with a whole row. That has to be known of the very last.
    fn is_at_record_boundary(&mut self) -> Verdict<bool>;
}

/// [`Pages`] for the library's decoders, which peek and skip only to pass over rows.
pub struct InOrder(Box<dyn Pages>);

impl InOrder {
    pub fn boxed(pages: Box<dyn Pages>) -> Box<dyn PageReader> {
        Box::new(InOrder(pages))
    }
}

impl Iterator for InOrder {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for InOrder {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.0.next_page().map_err(ParquetError::External)
    }

    fn at_record_boundary(&mut self) -> Result<bool, ParquetError> {
        self.0.is_at_record_boundary().map_err(ParquetError::External)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        Err(ParquetError::NYI("peeking at a page".to_owned()))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        Err(ParquetError::NYI("skipping a page".to_owned()))
    }
}
