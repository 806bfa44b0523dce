//! Packs: one anchor set per value, concatenated without a header, in the order of the values' CBOR.

use std::collections::BTreeMap;
use std::sync::Arc;

use compactd_storage::{Error, Result, RowAccount, Spool, StoredObject, TaskIo, is_planted};
use roaring::RoaringTreemap;

use super::entry::ScalarEntry;
use super::list::{EntryList, ListBuilder};
use super::set::{Chunk, RowCounter, SET_VERSION};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::objects::{Address, Coverage, TrackDir};
use crate::codec::outboard::{BLOCK_LEN, PayloadWriter};

pub fn check_pack_len(address: &Address, len: u64) -> Result<()> {
    if len > limits::PACK_BYTES {
        return Err(address.damaged(format!("the pack is {len} bytes long, over the limit of {}", limits::PACK_BYTES)));
    }
    Ok(())
}

/// Writes a pack set by set, and each set chunk by chunk.
pub(super) struct PackWriter<'a> {
    io: &'a TaskIo,
    output: PayloadWriter,
    len: u64,
    entries: ListBuilder,
    /// The chunks of the current set. They wait here because their count comes before them. The check of the
    /// finished pack counts every row, and so covers this spool too.
    chunks: Spool,
    num_chunks: u64,
    range: Option<Coverage>,
    buffer: Vec<u8>,
    drops_next_set: bool,
}

impl<'a> PackWriter<'a> {
    pub fn new(io: &'a TaskIo) -> Result<PackWriter<'a>> {
        Ok(PackWriter {
            io,
            output: PayloadWriter::new(io)?,
            len: 0,
            entries: ListBuilder::default(),
            chunks: io.spool(io.memory() / 8),
            num_chunks: 0,
            range: None,
            buffer: Vec::new(),
            drops_next_set: is_planted("pack-drops-rows"),
        })
    }

    /// Chunks come in the order of their keys.
    pub fn add_chunk(&mut self, chunk: &Chunk) -> Result<()> {
        let Some((first, last)) = chunk.ends() else { return Ok(()) };
        let range = Coverage::of_anchors(first, last);
        self.range = Some(self.range.map_or(range, |so_far| so_far.join(range)));
        self.num_chunks += 1;
        self.buffer.extend(chunk.key.to_le_bytes());
        chunk.bits.serialize_into(&mut self.buffer).map_err(|cause| Error::io("encode", "an anchor set", cause))?;
        if self.buffer.len() >= BLOCK_LEN {
            self.chunks.append(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    /// Writes the chunks since the last call as the set of `value`, unless they are empty.
    pub async fn end_set(&mut self, value: &[u8]) -> Result<()> {
        let Some(range) = self.range.take() else { return Ok(()) };
        let mut header = [SET_VERSION + u8::from(is_planted("pack-does-not-decode")); 9];
        header[1..].copy_from_slice(&std::mem::take(&mut self.num_chunks).to_le_bytes());
        let chunks = std::mem::replace(&mut self.chunks, self.io.spool(self.io.memory() / 8));
        let len = chunks.len() + (header.len() + self.buffer.len()) as u64;
        if self.len + len > limits::PACK_BYTES {
            let limit = limits::PACK_BYTES;
            return Err(Error::refused(format!("the merged pack would be over the limit of {limit} bytes")));
        }
        if !std::mem::take(&mut self.drops_next_set) {
            // A pack is read back for its check, so nothing watches it stream out.
            self.output.append(&header, &mut |_, _| {}).await?;
            for offset in (0..chunks.len()).step_by(BLOCK_LEN) {
                self.output.append(&chunks.slice(offset, BLOCK_LEN)?, &mut |_, _| {}).await?;
            }
            self.output.append(&self.buffer, &mut |_, _| {}).await?;
            self.entries.push(&ScalarEntry { value, range, pack: Hash([0; 32]), slice: Some((self.len, len)) });
            self.len += len;
        }
        self.buffer.clear();
        Ok(())
    }

    /// No pack is kept if every set was empty.
    pub async fn finish(self, dir: &TrackDir) -> Result<(EntryList, Option<StoredObject>)> {
        if self.len == 0 {
            return Ok((EntryList::default(), None));
        }
        let (pack, stored) =
            self.output.finish(self.io, &[], &mut |_, _| {}, |hash| dir.object("bucket", hash)).await?;
        Ok((self.entries.finish().in_pack(pack), Some(stored)))
    }
}

/// The anchors of each value on their way into a pack, for the few that are in memory anyway.
#[derive(Default)]
pub struct AnchorSets {
    sets: BTreeMap<Arc<[u8]>, RoaringTreemap>,
    pub rows: RowAccount,
}

impl AnchorSets {
    /// No anchor may be added twice for one value.
    pub fn add(&mut self, value: Arc<[u8]>, anchors: RoaringTreemap) {
        RowCounter::of(&value).count(anchors.iter(), &mut self.rows.read);
        *self.sets.entry(value).or_default() |= anchors;
    }
}

/// Writes one pack, unless every set is empty.
pub async fn write_pack(
    io: &TaskIo,
    dir: &TrackDir,
    sets: &AnchorSets,
) -> Result<(Vec<ScalarEntry>, Option<StoredObject>)> {
    let mut writer = PackWriter::new(io)?;
    for (value, anchors) in &sets.sets {
        for (key, bits) in anchors.bitmaps() {
            writer.add_chunk(&Chunk { key, bits: bits.clone() })?;
        }
        writer.end_set(value).await?;
    }
    let (entries, stored) = writer.finish(dir).await?;
    Ok((entries.iter().map(|entry| entry.owned()).collect(), stored))
}
