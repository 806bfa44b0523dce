//! Copies of packs, whose sets can be read side by side and in any order. What does not fit in memory is spilled.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use compactd_storage::{Error, Result, Spool, TaskIo};

use super::entry::BorrowedEntry;
use super::set::{Chunk, SetDecoder};
use crate::codec::cbor::Parsed;
use crate::codec::objects::Address;

/// What is spilled is checked, and cached, in blocks of this length.
const BLOCK_LEN: usize = 4096;
/// So much is read between two waits for the rate limits.
const STEP: usize = 256 << 10;

/// Takes up to half of a task's memory.
pub struct Stage<'a> {
    io: &'a TaskIo,
    /// The bytes so far are those of `spilled`, which are whole blocks, and then `tail`.
    spilled: Spool,
    tail: Vec<u8>,
    checksums: Vec<u32>,
    /// Blocks with their numbers. Each can be in only one slot.
    cache: Vec<Option<(u64, Vec<u8>)>>,
    read_in_step: usize,
}

/// Where the copy of a pack is.
pub struct StagedPack {
    pub address: Arc<Address>,
    pub place: Range<u64>,
}

/// A set that is being read.
pub struct SetCursor {
    pack: Arc<Address>,
    rest: Range<u64>,
    decoder: SetDecoder,
}

impl SetCursor {
    pub fn next_key(&self) -> Option<u32> {
        self.decoder.next_key()
    }
}

impl<'a> Stage<'a> {
    pub fn new(io: &'a TaskIo) -> Stage<'a> {
        Stage { io, spilled: io.spool(0), tail: Vec::new(), checksums: Vec::new(), cache: Vec::new(), read_in_step: 0 }
    }

    pub fn len(&self) -> u64 {
        self.spilled.len() + self.tail.len() as u64
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.tail.extend_from_slice(bytes);
        // Once it has begun to spill, it does so in small steps, which the rate limit can space out.
        let limit = if self.spilled.is_empty() { self.io.memory() / 4 } else { STEP };
        if self.tail.len() > limit.max(BLOCK_LEN) {
            let (blocks, rest) = self.tail.as_chunks::<BLOCK_LEN>();
            self.checksums.extend(blocks.iter().map(|block| crc32fast::hash(block)));
            self.spilled.append(blocks.as_flattened())?;
            self.tail = rest.to_vec();
            self.cache.resize((self.io.memory() / 8 / BLOCK_LEN).max(1), None);
        }
        Ok(())
    }

    pub fn open(&mut self, pack: &StagedPack, entry: &BorrowedEntry) -> Result<SetCursor> {
        let within = entry.place_in(pack.place.end - pack.place.start).map_err(|cause| pack.address.damaged(cause))?;
        let mut rest = pack.place.start + within.start..pack.place.start + within.end;
        let decoder = self.decode(&pack.address, &mut rest, |bytes| SetDecoder::start(bytes))?;
        Ok(SetCursor { pack: pack.address.clone(), rest, decoder })
    }

    pub async fn next_chunk(&mut self, set: &mut SetCursor) -> Result<Option<Chunk>> {
        if self.read_in_step >= STEP {
            self.read_in_step = 0;
            self.io.meter().worked().await;
        }
        self.decode(&set.pack, &mut set.rest, |bytes| set.decoder.next_chunk(bytes))
    }

    fn decode<T>(
        &mut self,
        pack: &Address,
        rest: &mut Range<u64>,
        decode: impl FnOnce(&mut Slice<'_, 'a>) -> Parsed<T>,
    ) -> Result<T> {
        let mut slice = Slice { stage: self, rest, failure: None };
        let decoded = decode(&mut slice);
        // A failure of the scratch space is not the pack's fault.
        slice.failure.map_or_else(|| decoded.map_err(|cause| pack.damaged(cause)), Err)
    }

    /// At least one byte from `offset` on.
    fn bytes_at(&mut self, offset: u64) -> Result<&[u8]> {
        if let Some(in_tail) = offset.checked_sub(self.spilled.len()) {
            return Ok(&self.tail[in_tail as usize..]);
        }
        let number = offset / BLOCK_LEN as u64;
        // Scattered, or packs of one length that are read in step would all want the same slot.
        let position = (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % self.cache.len();
        let slot = &mut self.cache[position];
        let cached = match slot.take() {
            Some(cached) if cached.0 == number => cached,
            _ => {
                let block = self.spilled.slice(number * BLOCK_LEN as u64, BLOCK_LEN)?;
                if crc32fast::hash(&block) != self.checksums[number as usize] {
                    return Err(Error::io("read", "a scratch file", "its content has changed"));
                }
                self.read_in_step += BLOCK_LEN;
                (number, block)
            }
        };
        Ok(&slot.insert(cached).1[offset as usize % BLOCK_LEN..])
    }
}

struct Slice<'s, 'a> {
    stage: &'s mut Stage<'a>,
    rest: &'s mut Range<u64>,
    failure: Option<Error>,
}

impl Read for Slice<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.rest.is_empty() {
            return Ok(0);
        }
        let bytes = self.stage.bytes_at(self.rest.start).map_err(|error| {
            self.failure = Some(error);
            io::ErrorKind::Other
        })?;
        let count = buffer.len().min(bytes.len()).min((self.rest.end - self.rest.start) as usize);
        buffer[..count].copy_from_slice(&bytes[..count]);
        self.rest.start += count as u64;
        self.stage.read_in_step += count;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use compactd_storage::{ErrorKind, Location, Store, StoreOptions};

    use super::*;
    use crate::codec::hash::Hash;

    #[tokio::test]
    async fn a_spill_that_has_changed_is_noticed_and_not_blamed_on_the_pack() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().to_owned()), &StoreOptions::default()).unwrap();
        let io = TaskIo::new(&store, Default::default(), 0);
        let mut stage = Stage::new(&io);
        stage.append(&[7; 3 * BLOCK_LEN]).unwrap();
        stage.spilled.overwrite(100, &[8]).unwrap();

        let pack = Address::new("bucket", Hash::of(b""));
        let error = stage.decode(&pack, &mut (0..9), |bytes| SetDecoder::start(bytes).map(drop)).unwrap_err();
        assert_ne!(error.kind(), ErrorKind::Refused);
        assert!(error.to_string().contains("its content has changed"), "{error}");
    }
}
