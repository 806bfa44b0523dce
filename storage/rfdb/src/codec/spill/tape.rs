//! Sequences of bytes that are written once and read in order. Any number of them share one scratch file.

use std::borrow::Cow;
use std::sync::Arc;

use compactd_storage::{Error, Meter, Result, Spool, TaskIo};

/// Keeps blocks in memory while it has room, and the rest in a file.
pub struct Scratch {
    spool: Spool,
    meter: Arc<Meter>,
    room: usize,
    block_len: usize,
    has_unpaid_blocks: bool,
}

/// A part of a tape. It never ends within what one [`Tape::push`] has added.
pub enum Block {
    Held(Vec<u8>),
    Spilled { offset: u64, len: usize, checksum: u32 },
}

impl Block {
    pub fn len(&self) -> usize {
        match self {
            Block::Held(bytes) => bytes.len(),
            Block::Spilled { len, .. } => *len,
        }
    }
}

impl Scratch {
    pub fn new(io: &TaskIo, room: usize) -> Scratch {
        // Small enough that a block of each of many tapes fits beside `room`, and large enough to be worth a write.
        let block_len = (room / 256).clamp(8 << 10, 64 << 10);
        Scratch { spool: io.spool(0), meter: io.meter().clone(), room, block_len, has_unpaid_blocks: false }
    }

    fn store(&mut self, bytes: Vec<u8>) -> Result<Block> {
        self.has_unpaid_blocks = true;
        if let Some(room) = self.room.checked_sub(bytes.capacity()) {
            self.room = room;
            return Ok(Block::Held(bytes));
        }
        let offset = self.spool.len();
        self.spool.append(&bytes)?;
        Ok(Block::Spilled { offset, len: bytes.len(), checksum: crc32fast::hash(&bytes) })
    }

    /// Waits for the rate limits if a block has been stored since the last call.
    #[inline]
    pub async fn pace(&mut self) {
        if std::mem::take(&mut self.has_unpaid_blocks) {
            self.meter.worked().await;
        }
    }

    pub async fn read<'a>(&self, block: &'a Block) -> Result<Cow<'a, [u8]>> {
        let bytes = match *block {
            Block::Held(ref bytes) => Cow::Borrowed(&bytes[..]),
            Block::Spilled { offset, len, checksum } => {
                let bytes = self.spool.slice(offset, len)?;
                if crc32fast::hash(&bytes) != checksum {
                    return Err(Error::io("read", "a scratch file", "it does not hold what was written to it"));
                }
                Cow::Owned(bytes)
            }
        };
        self.meter.worked().await;
        Ok(bytes)
    }

    /// Reads a block for the last time, which spares a copy.
    pub async fn take(&self, block: Block) -> Result<Vec<u8>> {
        if let Block::Held(bytes) = block {
            self.meter.worked().await;
            return Ok(bytes);
        }
        Ok(self.read(&block).await?.into_owned())
    }
}

/// A sequence that is being written. All calls must be given the same [`Scratch`].
#[derive(Default)]
pub struct Tape {
    blocks: Vec<Block>,
    open: Vec<u8>,
}

impl Tape {
    #[inline]
    pub fn push(&mut self, scratch: &mut Scratch, bytes: &[u8]) -> Result<()> {
        if bytes.len() > self.open.capacity() - self.open.len() {
            self.start_block(scratch, bytes.len())?;
        }
        self.open.extend_from_slice(bytes);
        Ok(())
    }

    #[cold]
    fn start_block(&mut self, scratch: &mut Scratch, least_len: usize) -> Result<()> {
        self.end_block(scratch)?;
        self.open.reserve_exact(scratch.block_len.max(least_len));
        Ok(())
    }

    fn end_block(&mut self, scratch: &mut Scratch) -> Result<()> {
        if !self.open.is_empty() {
            self.blocks.push(scratch.store(std::mem::take(&mut self.open))?);
        }
        Ok(())
    }

    pub fn close(mut self, scratch: &mut Scratch) -> Result<Vec<Block>> {
        self.end_block(scratch)?;
        Ok(self.blocks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_store::TestStore;

    #[tokio::test]
    async fn a_spilled_block_that_has_changed_is_not_used() {
        let store = TestStore::new();
        let (mut scratch, mut tape) = (Scratch::new(&store.io(0), 0), Tape::default());
        tape.push(&mut scratch, b"spilled").unwrap();
        let blocks = tape.close(&mut scratch).unwrap();
        assert_eq!(*scratch.read(&blocks[0]).await.unwrap(), *b"spilled");

        scratch.spool.overwrite(1, b"k").unwrap();

        assert!(scratch.read(&blocks[0]).await.unwrap_err().to_string().contains("does not hold what was written"));
    }
}
