//! A large dictionary, read as a stream. A writer adds each value where it first occurs, so that is the order in which
//! they are asked for. Only the values that are asked for again are kept, in scratch space.

use std::collections::HashMap;

use compactd_storage::{Error, Result, Spool};
use twox_hash::XxHash64;

use super::stored::{Body, Column, PIECE_LEVELS, TOO_FEW_VALUES, Values};
use crate::codec::page_header::PageHeader;
use crate::codec::source::{Source, Verdict};

const KEPT_MEMORY: usize = 128 << 10;

/// A value in the spool.
#[derive(Clone, Copy, Default)]
struct Kept {
    offset: u64,
    len: usize,
    checksum: u64,
}

pub struct Dictionary {
    source: Source,
    body: Body,
    len: usize,
    /// The position of the value that the stream has next.
    next: u32,
    /// Has an entry for each value that will be asked for once the stream is past it.
    kept: HashMap<u32, Kept>,
    spool: Spool,
}

/// The positions that `pages` have after the same one or a later one.
fn find_repeats<'a>(column: &Column, pages: impl Iterator<Item = &'a PageHeader>) -> Verdict<HashMap<u32, Kept>> {
    let (mut repeats, mut highest) = (HashMap::new(), None);
    for header in pages {
        let mut page = column.open_data_page(header)?;
        while page.levels_left > 0 {
            let present = page.take_levels(page.levels_left.min(PIECE_LEVELS), &mut Default::default())?;
            let Values::Positions(positions) = &mut page.values else { break };
            for _ in 0..present {
                let position = positions.next().ok_or(TOO_FEW_VALUES)?;
                if Some(position) <= highest {
                    repeats.insert(position, Kept::default());
                }
                highest = highest.max(Some(position));
            }
        }
    }
    Ok(repeats)
}

impl Dictionary {
    /// Its values must then be asked for exactly as the pages `users` have them.
    pub fn open<'a>(
        column: &Column,
        header: &PageHeader,
        users: impl Iterator<Item = &'a PageHeader>,
    ) -> Verdict<Dictionary> {
        Ok(Dictionary {
            source: column.source.clone(),
            kept: find_repeats(column, users)?,
            body: column.open_body(header)?,
            len: header.values,
            next: 0,
            spool: column.source.spool(KEPT_MEMORY),
        })
    }

    /// Appends a value in the plain encoding.
    pub fn copy_value(&mut self, position: u32, to: &mut Vec<u8>) -> Verdict {
        if position as usize >= self.len {
            return Err("a page refers to a value that its dictionary does not have".into());
        }
        if position < self.next {
            return Ok(self.source.noting(self.copy_kept(position, to))?);
        }
        let start = to.len();
        while self.next <= position {
            to.truncate(start);
            self.body.copy_values(1, to)?;
            if let Some(kept) = self.kept.get_mut(&self.next) {
                let value = &to[start..];
                *kept = Kept { offset: self.spool.len(), len: value.len(), checksum: XxHash64::oneshot(0, value) };
                self.source.noting(self.spool.append(value))?;
            }
            self.next += 1;
        }
        Ok(())
    }

    fn copy_kept(&self, position: u32, to: &mut Vec<u8>) -> Result<()> {
        let changed = || Error::damaged(self.source.name(), "it has changed while it was being read");
        let kept = self.kept.get(&position).ok_or_else(changed)?;
        let value = self.spool.slice(kept.offset, kept.len)?;
        if XxHash64::oneshot(0, &value) != kept.checksum {
            return Err(Error::io("read", "a scratch file", "it does not have what was written to it"));
        }
        to.extend_from_slice(&value);
        Ok(())
    }

    pub fn finish(mut self) -> Verdict {
        // The host refuses a dictionary that has fewer values than it says, even if no page asks for them.
        for _ in self.next as usize..self.len {
            self.body.copy_values(1, &mut Vec::new())?;
        }
        self.body.finish()
    }
}
