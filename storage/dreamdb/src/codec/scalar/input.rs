//! Fetching stored packs, with their hashes checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use compactd_storage::{Error, Result, TaskIo};
use futures::future::try_join_all;

use super::list::EntryRef;
use super::pack::check_pack_len;
use super::set::Chunk;
use super::stage::{SetCursor, Stage, StagedPack};
use super::{Packs, pack_size};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::objects::{Address, TrackDir};
use crate::codec::outboard::BLOCK_LEN;

/// How much of a large pack is fetched at a time.
const WINDOW: usize = 1 << 20;

/// The anchors of some entries of one pack, set by set.
pub struct PackReader<'a> {
    stage: Stage<'a>,
    staged: BTreeMap<Hash, StagedPack>,
    entries: std::slice::Iter<'a, EntryRef<'a>>,
    set: Option<SetCursor>,
}

impl<'a> PackReader<'a> {
    pub async fn open(
        io: &'a TaskIo,
        dir: &TrackDir,
        pack: Hash,
        entries: &'a [EntryRef<'a>],
    ) -> Result<PackReader<'a>> {
        let mut stage = Stage::new(io);
        let staged = stage_packs(io, dir, &Packs::from([(pack, entries.to_vec())]), &mut stage).await?;
        Ok(PackReader { stage, staged, entries: entries.iter(), set: None })
    }

    pub async fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        loop {
            if let Some(set) = &mut self.set
                && let Some(chunk) = self.stage.next_chunk(set).await?
            {
                return Ok(Some(chunk));
            }
            let Some(entry) = self.entries.next().map(|entry| entry.get()) else { return Ok(None) };
            self.set = Some(self.stage.open(&self.staged[&entry.pack], &entry)?);
        }
    }
}

/// Copies each pack and checks its hash. Small ones are fetched whole and side by side.
pub(super) async fn stage_packs(
    io: &TaskIo,
    dir: &TrackDir,
    packs: &Packs<'_>,
    stage: &mut Stage<'_>,
) -> Result<BTreeMap<Hash, StagedPack>> {
    let room = io.memory() as u64 / 8;
    let (mut small, mut large, mut largest_small) = (Vec::new(), Vec::new(), 1);
    for (&pack, entries) in packs {
        let size = pack_size(entries.iter().map(|entry| entry.get()));
        if size <= room {
            largest_small = largest_small.max(size);
            small.push(dir.object("bucket", pack));
        } else {
            large.push(dir.object("bucket", pack));
        }
    }
    let mut staged = BTreeMap::new();
    for batch in small.chunks(io.store().read_overlap().min((room / largest_small) as usize).max(1)) {
        let contents = try_join_all(batch.iter().map(|address| read_whole(io, address))).await?;
        for (address, bytes) in batch.iter().zip(contents) {
            let start = stage.len();
            stage.append(&bytes)?;
            staged.insert(address.hash, StagedPack { address: address.clone().into(), place: start..stage.len() });
        }
    }
    for address in large {
        let start = stage.len();
        stream_pack(io, &address, stage).await?;
        staged.insert(address.hash, StagedPack { address: address.into(), place: start..stage.len() });
    }
    Ok(staged)
}

async fn stream_pack(io: &TaskIo, address: &Address, stage: &mut Stage<'_>) -> Result<()> {
    let len = io.store().len_of(&address.key).await?.ok_or_else(|| Error::missing(&address.key))?;
    check_pack_len(address, len)?;
    let mut reader = io.open(address.key.clone(), len, WINDOW).await?;
    let (mut hasher, mut block) = (blake3::Hasher::new(), vec![0; BLOCK_LEN]);
    for offset in (0..len).step_by(BLOCK_LEN) {
        block.truncate((len - offset) as usize);
        reader.read(&mut block).await?;
        hasher.update(&block);
        stage.append(&block)?;
    }
    address.check(Hash(hasher.finalize().into()))
}

async fn read_whole(io: &TaskIo, address: &Address) -> Result<Bytes> {
    let bytes = io.read_whole(&address.key, limits::PACK_BYTES).await?;
    address.check(Hash::of(&bytes))?;
    Ok(bytes)
}
