//! A sorted map from names to numbers, held in packed blocks.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use crate::key_block::{KeyBlock, Row};

const MAX_BLOCK_ROWS: usize = 64;

#[derive(Clone)]
enum Block<const N: usize> {
    Packed(KeyBlock<N>),
    Open(Vec<Row<N>>),
}

impl<const N: usize> Block<N> {
    fn rows(&self) -> Vec<Row<N>> {
        match self {
            Block::Packed(block) => block.rows(),
            Block::Open(rows) => rows.clone(),
        }
    }
}

/// Clones share the blocks that neither changes.
#[derive(Clone, Default)]
pub(crate) struct KeyMap<const N: usize> {
    /// By the lowest name that belongs into each. The first is under the empty name.
    blocks: BTreeMap<Arc<str>, Block<N>>,
    /// The block that was changed last. It stays unpacked, since the next change is likely to be near.
    open: Arc<str>,
    len: usize,
}

impl<const N: usize> KeyMap<N> {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn insert(&mut self, name: String, numbers: [u64; N]) {
        let rows = self.open_block_of(&name);
        match rows.binary_search_by(|(other, _)| other.cmp(&name)) {
            Ok(position) => return rows[position].1 = numbers,
            Err(position) => rows.insert(position, (name, numbers)),
        }
        if rows.len() > MAX_BLOCK_ROWS {
            let upper = rows.split_off(rows.len() / 2);
            self.blocks.insert(upper[0].0.as_str().into(), Block::Packed(KeyBlock::pack(&upper)));
        }
        self.len += 1;
    }

    pub fn remove(&mut self, name: &str) {
        let rows = self.open_block_of(name);
        let Ok(position) = rows.binary_search_by(|(other, _)| other.as_str().cmp(name)) else { return };
        rows.remove(position);
        if rows.is_empty() && !self.open.is_empty() {
            self.blocks.remove(&self.open);
        }
        self.len -= 1;
    }

    /// In order, from `first` on.
    pub fn rows_from(&self, first: String) -> impl Iterator<Item = Row<N>> {
        let start = self.start_of_block(&first);
        let blocks = self.blocks.range(start..).flat_map(|(_, block)| block.rows());
        blocks.skip_while(move |(name, _)| *name < first)
    }

    fn start_of_block(&self, name: &str) -> Arc<str> {
        let mut not_after = self.blocks.range::<str, _>((Bound::Unbounded, Bound::Included(name)));
        not_after.next_back().map(|(start, _)| start.clone()).unwrap_or_default()
    }

    fn open_block_of(&mut self, name: &str) -> &mut Vec<Row<N>> {
        let start = self.start_of_block(name);
        if start != self.open
            && let Some(block) = self.blocks.get_mut(&self.open)
            && let Block::Open(rows) = block
        {
            *block = Block::Packed(KeyBlock::pack(rows));
        }
        self.open = start.clone();
        let block = self.blocks.entry(start).or_insert(Block::Open(Vec::new()));
        if let Block::Packed(packed) = block {
            *block = Block::Open(packed.rows());
        }
        let Block::Open(rows) = block else { unreachable!("it has just been opened") };
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Entropy;

    #[test]
    fn it_behaves_as_a_plain_map_while_it_grows_and_empties() {
        let entropy = Entropy::seeded(1);
        let (mut map, mut model) = (KeyMap::<1>::default(), BTreeMap::new());
        for step in 0..12_000 {
            let name = format!("directory/{}", entropy.draw() % 600);
            if step < 4000 && step % 3 > 0 {
                map.insert(name.clone(), [step]);
                model.insert(name.clone(), [step]);
            } else {
                map.remove(&name);
                model.remove(&name);
            }
            if step % 100 == 0 {
                let expected = model.range(name.clone()..).map(|(name, numbers)| (name.clone(), *numbers));
                assert!(map.clone().rows_from(name).eq(expected));
                assert_eq!(map.rows_from(String::new()).count(), model.len());
            }
            assert_eq!(map.is_empty(), model.is_empty());
        }
        assert!(map.is_empty());
    }
}
