//! Merges sorted runs.

use std::hint::{black_box, select_unpredictable};
use std::sync::Arc;

use compactd_storage::Result;

use super::tape::{Block, Scratch};

const CACHE_LINE: usize = 64;
const WARM_STEP: usize = 2048;

/// The length of a key, the length of the whole item, the key and its value.
#[derive(Clone, Copy)]
pub struct Item<'a>(&'a [u8]);

impl<'a> Item<'a> {
    const HEADER_LEN: usize = 8;

    #[inline]
    pub(super) fn write(out: &mut Vec<u8>, key: impl FnOnce(&mut Vec<u8>), value: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&[0; Item::HEADER_LEN]);
        key(out);
        let key_len = out.len() - start - Item::HEADER_LEN;
        value(out);
        let lens = [key_len, out.len() - start].map(|len| (len as u32).to_le_bytes());
        out[start..][..Item::HEADER_LEN].copy_from_slice(lens.as_flattened());
    }

    #[inline]
    pub(super) fn at(items: &'a [u8], start: usize) -> Item<'a> {
        Item(&items[start..][..len_at(items, start + 4)])
    }

    #[inline]
    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.0[Item::HEADER_LEN..][..len_at(self.0, 0)]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.0[Item::HEADER_LEN + len_at(self.0, 0)..]
    }

    /// The start of the key as a number. Of two keys, the one with the lower prefix is the lower.
    #[inline]
    pub(super) fn prefix(self) -> u64 {
        let key = self.key();
        let padded = || std::array::from_fn(|position| key.get(position).copied().unwrap_or(0));
        u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(padded))
    }
}

#[inline]
fn len_at(bytes: &[u8], start: usize) -> usize {
    let mut len = [0; 4];
    len.copy_from_slice(&bytes[start..start + 4]);
    u32::from_le_bytes(len) as usize
}

/// A place in a run.
#[derive(Default)]
struct Cursor {
    block: Vec<u8>,
    start: usize,
    /// How far the block has been brought into the cache.
    warm_end: usize,
    later_blocks: std::vec::IntoIter<Block>,
}

impl Cursor {
    #[inline]
    fn item(&self) -> Option<Item<'_>> {
        (self.start < self.block.len()).then(|| Item::at(&self.block, self.start))
    }

    /// The processor cannot foresee reads that hop between many runs. It fetches a stretch much faster than its items.
    #[inline]
    fn warm(&mut self) {
        if self.start + WARM_STEP / 4 > self.warm_end {
            let stretch = &self.block[self.start.max(self.warm_end).min(self.block.len())..];
            black_box(stretch.iter().step_by(CACHE_LINE).take(WARM_STEP / CACHE_LINE).fold(0, |sum, byte| sum ^ byte));
            self.warm_end = self.start.max(self.warm_end) + WARM_STEP;
        }
    }

    async fn next_block(&mut self, scratch: &Scratch) -> Result<()> {
        self.start = 0;
        self.warm_end = 0;
        self.block = match self.later_blocks.next() {
            Some(block) => scratch.take(block).await?,
            None => Vec::new(),
        };
        Ok(())
    }
}

/// The items of several runs, in the order of their keys. Of equal keys, that of the earlier run comes first.
pub struct Sorted {
    scratch: Arc<Scratch>,
    /// Padded with empty runs to a power of two.
    cursors: Vec<Cursor>,
    /// A tournament: node `n` has the prefix and the run of the earlier of the nodes `2n` and `2n + 1`.
    /// The second half are the runs themselves, so node 1 has the first item of all.
    tree: Vec<(u64, usize)>,
}

impl Sorted {
    pub(super) async fn new(scratch: Arc<Scratch>, runs: Vec<Vec<Block>>) -> Result<Sorted> {
        let mut cursors = Vec::new();
        for run in runs {
            let mut cursor = Cursor { later_blocks: run.into_iter(), ..Cursor::default() };
            cursor.next_block(&scratch).await?;
            cursors.push(cursor);
        }
        let leaves = cursors.len().next_power_of_two();
        cursors.resize_with(leaves, Cursor::default);
        let mut sorted = Sorted { scratch, cursors, tree: vec![(0, 0); 2 * leaves] };
        for run in 0..leaves {
            sorted.tree[leaves + run] = sorted.leaf(run);
        }
        for node in (1..leaves).rev() {
            sorted.tree[node] = sorted.earlier(sorted.tree[2 * node], sorted.tree[2 * node + 1]);
        }
        Ok(sorted)
    }

    /// The current item; `None` after the last.
    #[inline]
    pub fn item(&self) -> Option<Item<'_>> {
        self.cursors[self.tree[1].1].item()
    }

    #[inline]
    pub async fn advance(&mut self) -> Result<()> {
        let run = self.tree[1].1;
        let cursor = &mut self.cursors[run];
        cursor.start += cursor.item().map_or(0, |item| item.bytes().len());
        if cursor.start == cursor.block.len() {
            cursor.next_block(&self.scratch).await?;
        }
        cursor.warm();
        self.replay(run);
        Ok(())
    }

    fn replay(&mut self, run: usize) {
        let (mut node, mut winner) = (self.cursors.len() + run, self.leaf(run));
        while node > 1 {
            self.tree[node] = winner;
            winner = self.earlier(winner, self.tree[node ^ 1]);
            node /= 2;
        }
        self.tree[1] = winner;
    }

    #[inline]
    fn leaf(&self, run: usize) -> (u64, usize) {
        (self.cursors[run].item().map_or(u64::MAX, Item::prefix), run)
    }

    #[inline]
    fn earlier(&self, one: (u64, usize), other: (u64, usize)) -> (u64, usize) {
        if one.0 == other.0 {
            return if self.rank(one.1) < self.rank(other.1) { one } else { other };
        }
        (one.0.min(other.0), select_unpredictable(one.0 < other.0, one.1, other.1))
    }

    /// A run that has ended comes last.
    fn rank(&self, run: usize) -> (bool, Option<&[u8]>, usize) {
        let key = self.cursors[run].item().map(Item::key);
        (key.is_none(), key, run)
    }
}
