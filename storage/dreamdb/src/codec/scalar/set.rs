//! Reading an anchor set one chunk at a time.
//!
//! A set is a version byte, a count of chunks, and the chunks in order. A *chunk* is the anchors that share their upper
//! 32 bits: those bits, which are its key, and a Roaring bitmap of the lower ones.

use std::io::{self, Read};

use compactd_storage::RowCount;
use roaring::RoaringBitmap;

use crate::codec::cbor::Parsed;
use crate::codec::hash::Hash;

pub const SET_VERSION: u8 = 1;

pub struct Chunk {
    pub key: u32,
    pub bits: RoaringBitmap,
}

impl Chunk {
    pub fn anchor(&self, bit: u32) -> u64 {
        u64::from(self.key) << 32 | u64::from(bit)
    }

    pub fn anchors(&self) -> impl Iterator<Item = u64> {
        self.bits.iter().map(|bit| self.anchor(bit))
    }

    /// The first anchor and the last.
    pub fn ends(&self) -> Option<(u64, u64)> {
        Some((self.anchor(self.bits.min()?), self.anchor(self.bits.max()?)))
    }
}

/// Counts the rows of one value. A row is a value at an anchor.
#[derive(Clone, Copy)]
pub struct RowCounter(u64);

impl RowCounter {
    pub fn of(value: &[u8]) -> RowCounter {
        RowCounter(Hash::of(value).identity())
    }

    pub fn count(self, anchors: impl Iterator<Item = u64>, count: &mut RowCount) {
        anchors.for_each(|anchor| count.add_row(self.0 ^ anchor));
    }
}

/// How far a set has been read. Each call is given the bytes that are left of the set.
pub struct SetDecoder {
    /// That of the chunk which comes next.
    key: Option<u32>,
    unread_keys: u64,
}

fn invalid(cause: io::Error) -> String {
    format!("an anchor set is not valid: {cause}")
}

fn take<const N: usize>(bytes: &mut impl Read) -> Parsed<[u8; N]> {
    let mut taken = [0; N];
    bytes.read_exact(&mut taken).map_err(invalid)?;
    Ok(taken)
}

impl SetDecoder {
    pub fn start(bytes: &mut impl Read) -> Parsed<SetDecoder> {
        if take(bytes) != Ok([SET_VERSION]) {
            return Err("an anchor set has an unknown version".to_owned());
        }
        let mut decoder = SetDecoder { key: None, unread_keys: u64::from_le_bytes(take(bytes)?) };
        decoder.read_key(bytes)?;
        Ok(decoder)
    }

    pub fn next_key(&self) -> Option<u32> {
        self.key
    }

    pub fn next_chunk(&mut self, bytes: &mut impl Read) -> Parsed<Option<Chunk>> {
        let Some(key) = self.key else { return Ok(None) };
        let bits = RoaringBitmap::deserialize_from(&mut *bytes).map_err(invalid)?;
        self.read_key(bytes)?;
        Ok(Some(Chunk { key, bits }))
    }

    fn read_key(&mut self, bytes: &mut impl Read) -> Parsed<()> {
        if self.unread_keys == 0 {
            self.key = None;
            let is_at_end = bytes.read(&mut [0]).map_err(invalid)? == 0;
            return if is_at_end { Ok(()) } else { Err("stray bytes follow an anchor set".to_owned()) };
        }
        let key = Some(u32::from_le_bytes(take(bytes)?));
        if key <= self.key {
            return Err("an anchor set is not valid: its keys are out of order".to_owned());
        }
        self.key = key;
        self.unread_keys -= 1;
        Ok(())
    }
}

/// All chunks of a set that is in memory.
#[cfg(feature = "testing")]
pub fn parse_set(mut bytes: &[u8]) -> Parsed<Vec<Chunk>> {
    let mut decoder = SetDecoder::start(&mut bytes)?;
    std::iter::from_fn(|| decoder.next_chunk(&mut bytes).transpose()).collect()
}
