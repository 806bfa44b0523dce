//! Hands a decoder large pages as many small ones, so that no large page is ever in memory.
//!
//! The pieces are pages of plain values, whether the stored page has its values or their positions in a dictionary.

mod dictionary;
mod stored;

use std::collections::VecDeque;

use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::Page;
use parquet::file::metadata::ColumnChunkMetaData;

use self::dictionary::Dictionary;
use self::stored::{Column, DataPage, PIECE_LEVELS, Values};
use crate::codec::hybrid;
use crate::codec::page_header::{PageHeader, PageKind};
use crate::codec::pages::Pages;
use crate::codec::source::{Source, Verdict};
use crate::codec::whole_pages::WholePages;

/// A piece ends at this, or at `PIECE_LEVELS` if that comes first.
const PIECE_BYTES: usize = 128 << 10;
/// The levels of a piece come first, but are known last. Room for them saves moving the values.
const LEVEL_ROOM: usize = 256;
/// What a split page takes: the decompressor with the host's window of 512 KiB, its buffers, and a piece.
pub const SPLIT_MEMORY: u64 = 5 << 18;

pub struct SplitPages {
    column: Column,
    /// The pages to come, and whether each is split.
    unread: VecDeque<(PageHeader, bool)>,
    /// Reads the pages that are not split, and passes over the others.
    whole: WholePages,
    dictionary: Option<Dictionary>,
    open_page: Option<DataPage>,
}

impl SplitPages {
    pub fn new(
        source: &Source,
        chunk: &ColumnChunkMetaData,
        pages: VecDeque<(PageHeader, bool)>,
        whole: WholePages,
    ) -> SplitPages {
        SplitPages { column: Column::new(source, chunk), unread: pages, whole, dictionary: None, open_page: None }
    }

    fn pages_of_positions(&self) -> impl Iterator<Item = &PageHeader> {
        self.unread.iter().map(|(header, _)| header).filter(|header| header.kind == PageKind::Positions)
    }

    fn cut_piece(&mut self, mut page: DataPage) -> Verdict<Page> {
        let (mut levels, mut count) = ([Vec::new(), Vec::new()], 0);
        let mut values = Vec::with_capacity(2 * PIECE_BYTES);
        values.resize(LEVEL_ROOM, 0);
        // Values of one width can be counted before they are read.
        let step = self.column.value_bytes.map_or(1, |width| (PIECE_BYTES / width.max(1)).clamp(1, PIECE_LEVELS));
        while page.levels_left > 0 && values.len() < PIECE_BYTES && count < PIECE_LEVELS {
            let taken = step.min(page.levels_left);
            let present = page.take_levels(taken, &mut levels)?;
            count += taken;
            match &mut page.values {
                Values::Plain(body) => body.copy_values(present, &mut values)?,
                Values::Positions(positions) => {
                    let dictionary = self.dictionary.as_mut().ok_or("a page refers to a missing dictionary")?;
                    for _ in 0..present {
                        dictionary.copy_value(positions.next().ok_or(stored::TOO_FEW_VALUES)?, &mut values)?;
                    }
                }
            }
        }
        if page.levels_left > 0 {
            self.open_page = Some(page);
        } else {
            self.end_page(page)?;
        }
        let mut front = Vec::new();
        for (levels, max) in levels.iter().zip(self.column.max_levels).filter(|(_, max)| *max > 0) {
            let encoded = hybrid::encode(levels, hybrid::bits_for(max));
            front.extend_from_slice(&(encoded.len() as u32).to_le_bytes());
            front.extend_from_slice(&encoded);
        }
        let unused_room = LEVEL_ROOM.saturating_sub(front.len());
        values.splice(unused_room..LEVEL_ROOM, front);
        Ok(Page::DataPage {
            buf: Bytes::from(values).slice(unused_room..),
            num_values: count as u32,
            encoding: Encoding::PLAIN,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        })
    }

    fn end_page(&mut self, page: DataPage) -> Verdict {
        match page.values {
            Values::Plain(body) => body.finish(),
            Values::Positions(_) if self.pages_of_positions().next().is_some() => Ok(()),
            Values::Positions(_) => self.dictionary.take().map_or(Ok(()), Dictionary::finish),
        }
    }
}

impl Pages for SplitPages {
    fn next_page(&mut self) -> Verdict<Option<Page>> {
        loop {
            if let Some(page) = self.open_page.take() {
                return self.cut_piece(page).map(Some);
            }
            let Some((header, is_split)) = self.unread.pop_front() else { return Ok(None) };
            if !is_split {
                return self.whole.next_page();
            }
            self.whole.skip_page()?;
            if header.kind == PageKind::Dictionary {
                self.dictionary = Some(Dictionary::open(&self.column, &header, self.pages_of_positions())?);
            } else {
                self.open_page = Some(self.column.open_data_page(&header)?);
            }
        }
    }

    fn is_at_record_boundary(&mut self) -> Verdict<bool> {
        Ok(self.open_page.is_none() && self.unread.is_empty())
    }
}
