//! The k-way merge of cursors by anchor.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use compactd_storage::Result;

use crate::codec::bucket::{Cursor, Records};

#[derive(Default)]
pub struct Tournament {
    /// A finished cursor is dropped, and its buffers with it.
    cursors: Vec<Option<Cursor>>,
    heads: BinaryHeap<Reverse<(u64, usize)>>,
}

impl Tournament {
    pub async fn add(&mut self, cursor: Cursor) -> Result<()> {
        self.cursors.push(Some(cursor));
        self.enter(self.cursors.len() - 1).await
    }

    async fn enter(&mut self, index: usize) -> Result<()> {
        let Some(cursor) = &mut self.cursors[index] else { return Ok(()) };
        if cursor.fill().await? {
            self.heads.push(Reverse((cursor.available().anchor(0), index)));
        } else {
            self.cursors[index] = None;
        }
        Ok(())
    }

    pub fn next_anchor(&self) -> Option<u64> {
        self.heads.peek().map(|Reverse((anchor, _))| *anchor)
    }

    /// Takes the leading cursor out, with its records up to where another one, or `limit`, is due.
    /// Fragments that do not overlap thus pass through in whole buffers. [`Tournament::resume`] puts it back.
    pub fn take_run(&mut self, limit: u64) -> Option<(Run, Records<'_>)> {
        let Reverse((_, index)) = self.heads.pop()?;
        let limit = self.next_anchor().map_or(limit, |next| next.min(limit));
        let available = self.cursors[index].as_ref()?.available();
        let count = (1..available.count()).find(|&next| available.anchor(next) > limit).unwrap_or(available.count());
        Some((Run { index, count }, available.slice(0, count)))
    }

    pub async fn resume(&mut self, run: Run) -> Result<()> {
        self.cursors[run.index].iter_mut().for_each(|cursor| cursor.consume(run.count));
        self.enter(run.index).await
    }
}

pub struct Run {
    index: usize,
    count: usize,
}
