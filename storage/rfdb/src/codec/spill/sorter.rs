//! A stable sort of keys with values, by the bytes of the keys. Items are sorted in runs, and the runs are merged.

use std::sync::Arc;

use compactd_storage::{Result, TaskIo};

use super::sorted::{Item, Sorted};
use super::tape::{Block, Scratch, Tape};

/// A run of this length is sorted within the processor's cache, and is no burst to a rate limit.
const MAX_RUN_LEN: usize = 2 << 20;

/// A quarter of its memory is for the run that is being collected, half for finished runs, and a quarter for merging.
pub struct Sorter {
    memory: usize,
    scratch: Scratch,
    runs: Vec<Vec<Block>>,
    items: Vec<u8>,
    /// The [`Item::prefix`] of each of `items`, and where it starts.
    index: Vec<(u64, usize)>,
}

impl Sorter {
    pub fn new(io: &TaskIo, memory: usize) -> Sorter {
        Sorter { memory, scratch: Scratch::new(io, memory / 2), runs: Vec::new(), items: Vec::new(), index: Vec::new() }
    }

    /// `key` and `value` each append their bytes to the buffer that they are given. Call [`Sorter::pace`] soon after.
    #[inline]
    pub fn push(&mut self, key: impl FnOnce(&mut Vec<u8>), value: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let start = self.items.len();
        Item::write(&mut self.items, key, value);
        self.index.push((Item::at(&self.items, start).prefix(), start));
        if self.items.len() + size_of_val(&self.index[..]) >= MAX_RUN_LEN.min(self.memory / 4) {
            self.end_run()?;
        }
        Ok(())
    }

    /// Waits for the rate limits.
    #[inline]
    pub fn pace(&mut self) -> impl Future<Output = ()> {
        self.scratch.pace()
    }

    fn end_run(&mut self) -> Result<()> {
        let items = &self.items;
        // Comparing numbers alone is much quicker, and few keys share a prefix.
        self.index.sort_unstable_by_key(|&(prefix, _)| prefix);
        for ties in self.index.chunk_by_mut(|left, right| left.0 == right.0) {
            ties.sort_unstable_by_key(|&(_, start)| (Item::at(items, start).key(), start));
        }
        let mut run = Tape::default();
        for (_, start) in self.index.drain(..) {
            run.push(&mut self.scratch, Item::at(items, start).bytes())?;
        }
        self.runs.push(run.close(&mut self.scratch)?);
        self.items.clear();
        // One huge item must not keep its memory.
        self.items.shrink_to(self.memory / 2);
        Ok(())
    }

    pub async fn finish(mut self, io: &TaskIo) -> Result<Sorted> {
        self.end_run()?;
        let Sorter { memory, mut scratch, mut runs, .. } = self;
        loop {
            let mut groups = group(runs, memory / 4);
            let source = Arc::new(scratch);
            if groups.len() <= 1 {
                return Sorted::new(source, groups.pop().unwrap_or_default()).await;
            }
            (scratch, runs) = (Scratch::new(io, 0), Vec::new());
            for group in groups {
                let (mut sorted, mut run) = (Sorted::new(source.clone(), group).await?, Tape::default());
                while let Some(item) = sorted.item() {
                    run.push(&mut scratch, item.bytes())?;
                    sorted.advance().await?;
                }
                runs.push(run.close(&mut scratch)?);
            }
        }
    }
}

/// Neighbouring runs that can be merged at once, which takes a block of each. Two always go together.
fn group(runs: Vec<Vec<Block>>, memory: usize) -> Vec<Vec<Vec<Block>>> {
    let mut groups: Vec<Vec<Vec<Block>>> = Vec::new();
    let mut needed = 0;
    for run in runs {
        let largest_block = run.iter().map(Block::len).max().unwrap_or(0);
        needed += largest_block;
        match groups.last_mut() {
            Some(group) if group.len() < 2 || needed <= memory => group.push(run),
            _ => {
                groups.push(vec![run]);
                needed = largest_block;
            }
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_store::{Random, TestStore};

    #[tokio::test]
    async fn items_come_in_the_order_of_a_stable_sort_in_any_memory() {
        let (store, mut random) = (TestStore::new(), Random(1));
        for (count, memory) in [(0, 0), (1, 0), (300, 0), (3000, 20_000), (3000, 300_000), (3000, 1 << 30)] {
            let io = store.io(memory);
            let (mut sorter, mut expected) = (Sorter::new(&io, memory), Vec::new());
            for number in 0..count {
                // Keys that are prefixes of each other, and that begin like the mark of a finished run.
                let byte = [0, 0xff][random.below(2)];
                let key = [vec![byte; random.below(10)], vec![random.below(3) as u8; random.below(2)]].concat();
                let value = format!("{number}").repeat(if number % 500 == 7 { 9000 } else { 2 }).into_bytes();
                sorter.push(|out| out.extend(&key), |out| out.extend(&value)).unwrap();
                expected.push((key, value));
            }
            expected.sort_by(|left, right| left.0.cmp(&right.0));

            let (mut sorted, mut found) = (sorter.finish(&io).await.unwrap(), Vec::new());
            while let Some(item) = sorted.item() {
                found.push((item.key().to_vec(), item.value().to_vec()));
                sorted.advance().await.unwrap();
            }

            assert!(found == expected, "{count} items in {memory} bytes");
        }
    }
}
