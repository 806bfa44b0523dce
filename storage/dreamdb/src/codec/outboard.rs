//! An object's content hash and its Bao outboard, from one vectorised pass in constant memory.
//!
//! The object is taken in blocks, each a whole subtree of the BLAKE3 tree, so that a block's parent nodes are
//! one run of the outboard. Those runs wait in a spool until the length fixes the shape of the tree above them.

use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use blake3::platform::Platform;
use blake3::{CHUNK_LEN, IncrementCounter};
use compactd_storage::{Output, Result, Spool, StoredObject, TaskIo};

use crate::codec::hash::Hash;
use crate::codec::objects::Address;

/// A power of two that stays in the processor's cache between hashing and writing.
pub const BLOCK_LEN: usize = 256 * CHUNK_LEN;
const NODE_LEN: usize = 64;
const BLOCK_NODES_LEN: usize = (BLOCK_LEN / CHUNK_LEN - 1) * NODE_LEN;

// From the BLAKE3 specification.
const IV: [u32; 8] = [0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const PARENT: u8 = 4;

/// Chaining values level by level, leaves first. An odd one out moves up unchanged.
struct Tree(Vec<Vec<ChainingValue>>);

enum Step<'a> {
    Parent(&'a [u8]),
    Leaf(usize),
}

impl Tree {
    fn over(leaves: Vec<ChainingValue>) -> Tree {
        let mut levels = vec![leaves];
        while let Some(below) = levels.last().filter(|level| level.len() > 1) {
            let (pairs, odd) = below.as_flattened().as_chunks::<NODE_LEN>();
            let mut level = vec![[0; 32]; pairs.len()];
            let pairs: Vec<_> = pairs.iter().collect();
            Platform::detect().hash_many(&pairs, &IV, 0, IncrementCounter::No, PARENT, 0, 0, level.as_flattened_mut());
            level.extend(ChainingValue::try_from(odd));
            levels.push(level);
        }
        Tree(levels)
    }

    fn of_block(block: &[u8], offset: u64) -> Tree {
        let (chunks, tail) = block.as_chunks::<CHUNK_LEN>();
        let mut leaves = vec![[0; 32]; chunks.len()];
        let (chunks, counter) = (chunks.iter().collect::<Vec<_>>(), offset / CHUNK_LEN as u64);
        let out = leaves.as_flattened_mut();
        Platform::detect().hash_many(&chunks, &IV, counter, IncrementCounter::Yes, 0, CHUNK_START, CHUNK_END, out);
        if !tail.is_empty() {
            let tail_offset = offset + (block.len() - tail.len()) as u64;
            leaves.push(blake3::Hasher::new().set_input_offset(tail_offset).update(tail).finalize_non_root());
        }
        Tree::over(leaves)
    }

    /// The two children of the top node, unless the tree is a single leaf.
    fn top_pair(&self) -> Option<(&ChainingValue, &ChainingValue)> {
        self.0.len().checked_sub(2).map(|level| (&self.0[level][0], &self.0[level][1]))
    }

    fn chaining_value(&self) -> ChainingValue {
        self.top_pair().map_or_else(|| self.0[0][0], |(left, right)| merge_subtrees_non_root(left, right, Mode::Hash))
    }

    fn root_hash(&self) -> Option<Hash> {
        self.top_pair().map(|(left, right)| Hash(merge_subtrees_root(left, right, Mode::Hash).into()))
    }

    fn pre_order(&self) -> impl Iterator<Item = Step<'_>> {
        let mut pending = vec![(self.0.len() - 1, 0)];
        std::iter::from_fn(move || {
            loop {
                let (level, index) = pending.pop()?;
                let Some(below) = level.checked_sub(1) else { return Some(Step::Leaf(index)) };
                let pair = self.0[below].get(2 * index..2 * index + 2);
                pending.extend(pair.map(|_| (below, 2 * index + 1)));
                pending.push((below, 2 * index));
                if let Some(pair) = pair {
                    return Some(Step::Parent(pair.as_flattened()));
                }
            }
        })
    }

    fn parent_nodes(&self) -> Vec<u8> {
        let mut nodes = Vec::with_capacity(self.0[0].len() * NODE_LEN);
        for step in self.pre_order() {
            if let Step::Parent(node) = step {
                nodes.extend_from_slice(node);
            }
        }
        nodes
    }
}

/// Takes an object block by block. The first block is hashed last, so that its header can still change.
pub struct TreeHasher {
    first: Vec<u8>,
    /// The chaining values and the parent nodes of the other blocks.
    values: Vec<ChainingValue>,
    nodes: Spool,
    len: u64,
}

impl TreeHasher {
    pub fn new(io: &TaskIo) -> TreeHasher {
        let nodes = io.spool((io.memory() / 32).min(8 << 20));
        TreeHasher { first: Vec::new(), values: Vec::new(), nodes, len: 0 }
    }

    /// Every block but the last is [`BLOCK_LEN`] long.
    pub fn push(&mut self, block: &[u8]) -> Result<()> {
        if self.len == 0 {
            self.first = block.to_vec();
        } else {
            let tree = Tree::of_block(block, self.len);
            self.values.push(tree.chaining_value());
            self.nodes.append(&tree.parent_nodes())?;
        }
        self.len += block.len() as u64;
        Ok(())
    }

    /// The content hash, and the outboard in pieces.
    pub fn finish(&self) -> (Hash, impl Iterator<Item = Result<Vec<u8>>>) {
        let first = Tree::of_block(&self.first, 0);
        let mut pieces = vec![Ok(self.len.to_le_bytes().to_vec())];
        let hash = if self.values.is_empty() {
            pieces.push(Ok(first.parent_nodes()));
            first.root_hash()
        } else {
            let blocks =
                Tree::over(std::iter::once(first.chaining_value()).chain(self.values.iter().copied()).collect());
            pieces.extend(blocks.pre_order().map(|step| match step {
                Step::Parent(node) => Ok(node.to_vec()),
                Step::Leaf(0) => Ok(first.parent_nodes()),
                Step::Leaf(block) => Err(((block - 1) * BLOCK_NODES_LEN) as u64),
            }));
            blocks.root_hash()
        };
        let pieces = pieces.into_iter().map(|piece| piece.or_else(|offset| self.nodes.slice(offset, BLOCK_NODES_LEN)));
        (hash.unwrap_or_else(|| Hash::of(&self.first)), pieces)
    }
}

/// Is shown the very bytes that go to the store, each run with its offset.
pub type Watcher<'a> = dyn FnMut(u64, &[u8]) + Send + 'a;

/// Writes a content-addressed object and its outboard.
pub struct PayloadWriter {
    output: Output,
    hasher: TreeHasher,
    block: Vec<u8>,
}

impl PayloadWriter {
    pub fn new(io: &TaskIo) -> Result<PayloadWriter> {
        Ok(PayloadWriter { output: io.create()?, hasher: TreeHasher::new(io), block: Vec::with_capacity(BLOCK_LEN) })
    }

    pub async fn append(&mut self, mut bytes: &[u8], watch: &mut Watcher<'_>) -> Result<()> {
        while !bytes.is_empty() {
            if self.block.len() == BLOCK_LEN {
                self.flush(watch).await?;
            }
            let (taken, rest) = bytes.split_at(bytes.len().min(BLOCK_LEN - self.block.len()));
            self.block.extend_from_slice(taken);
            bytes = rest;
        }
        Ok(())
    }

    async fn flush(&mut self, watch: &mut Watcher<'_>) -> Result<()> {
        watch(self.hasher.len, &self.block);
        self.hasher.push(&self.block)?;
        self.output.append(&self.block).await?;
        self.block.clear();
        Ok(())
    }

    /// Puts `header` over the first bytes, and keeps the object where `place` says.
    pub async fn finish(
        mut self,
        io: &TaskIo,
        header: &[u8],
        watch: &mut Watcher<'_>,
        place: impl FnOnce(Hash) -> Address,
    ) -> Result<(Hash, StoredObject)> {
        if self.hasher.len == 0 {
            self.block[..header.len()].copy_from_slice(header);
        } else {
            self.hasher.first[..header.len()].copy_from_slice(header);
            self.output.overwrite(0, header)?;
            watch(0, header);
        }
        self.flush(watch).await?;

        let (hash, pieces) = self.hasher.finish();
        let mut outboard = io.create()?;
        for piece in pieces {
            self.block.extend(piece?);
            if self.block.len() >= BLOCK_LEN {
                outboard.append(&self.block).await?;
                self.block.clear();
            }
        }
        outboard.append(&self.block).await?;
        let address = place(hash);
        io.keep(address.outboard_key(), outboard).await?;
        Ok((hash, io.keep(address.key, self.output).await?))
    }
}

#[cfg(test)]
mod tests {
    use compactd_storage::{Location, Store, StoreOptions};

    use super::*;

    #[test]
    fn hash_and_outboard_equal_those_of_the_reference_crate() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().into()), &StoreOptions::default()).unwrap();
        let io = TaskIo::new(&store, Default::default(), 1 << 20);
        let data: Vec<u8> =
            (0..8 * BLOCK_LEN as u32).map(|index| (index.wrapping_mul(2654435761) >> 24) as u8).collect();
        let edges = [1, 2, 3, 7, 16, 17]
            .map(|chunks| chunks * CHUNK_LEN)
            .into_iter()
            .chain((1..8).map(|blocks| blocks * BLOCK_LEN));
        for len in edges.flat_map(|edge| [edge - 1, edge, edge + 1, edge + 1500]).chain([0, 1]) {
            let mut hasher = TreeHasher::new(&io);
            data[..len].chunks(BLOCK_LEN).for_each(|block| hasher.push(block).unwrap());
            let (hash, pieces) = hasher.finish();
            let (expected, expected_hash) = bao::encode::outboard(&data[..len]);
            assert_eq!(&hash.0, expected_hash.as_bytes(), "{len}");
            assert!(pieces.flat_map(Result::unwrap).eq(expected), "{len}");
        }
    }
}
