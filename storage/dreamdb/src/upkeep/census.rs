//! How many records of each fragment are deleted.
//!
//! An index does not list a fragment's anchors, and without a list every delete would make the next survey read a
//! bucket of every cell again. So each fragment is read once, and its anchors are kept in a spool.

use std::collections::HashMap;

use compactd_storage::{Error, ErrorKind, Result, Spool, TaskIo};

use crate::codec::bucket::{Extent, Fragments};
use crate::codec::hash::Hash;
use crate::codec::objects::TrackDir;
use crate::codec::scalar::{EntryRef, PackReader};
use crate::codec::spatial::{Entry, SpatialTrack};
use crate::codec::tombstones::Tombstones;

const ANCHOR_LEN: usize = 8;
const STEP: usize = 256 << 10;

pub enum Source<'a> {
    Bucket(&'a SpatialTrack, Entry),
    Pack(&'a TrackDir, Hash, &'a [EntryRef<'a>]),
}

pub struct Census {
    io: TaskIo,
    anchors: Spool,
    /// By the identity of the fragment.
    lists: HashMap<u64, List>,
}

struct List {
    extent: Extent,
    /// `None` until it has been counted under the current tombstones.
    num_deleted: Option<u64>,
    is_used: bool,
}

impl Census {
    pub fn new(io: &TaskIo) -> Census {
        Census { io: io.share(1), anchors: io.spool(io.memory() / 8), lists: HashMap::new() }
    }

    /// To be called when the tombstones change.
    pub fn forget_counts(&mut self) {
        for list in self.lists.values_mut() {
            list.num_deleted = None;
        }
    }

    /// How many of a fragment's records are deleted, and how many it has. `None` if it is damaged.
    pub async fn count(&mut self, source: Source<'_>, deleted: &Tombstones) -> Result<Option<(u64, u64)>> {
        let (Source::Bucket(_, Entry { bucket: hash, .. }) | Source::Pack(_, hash, _)) = source;
        // The list is taken out meanwhile, so that one which cannot be read back is made anew the next time.
        let (extent, num_deleted) = match self.lists.remove(&hash.identity()) {
            Some(list) => (list.extent, list.num_deleted),
            None => match self.list(source).await {
                Err(error) if error.kind() == ErrorKind::Refused => return Ok(None),
                extent => (extent?, None),
            },
        };
        let num_deleted = match num_deleted {
            Some(known) => known,
            None => self.count_deleted(&extent, deleted).await?,
        };
        let num_records = extent.len / ANCHOR_LEN as u64;
        self.lists.insert(hash.identity(), List { extent, num_deleted: Some(num_deleted), is_used: true });
        Ok(Some((num_deleted, num_records)))
    }

    async fn list(&mut self, source: Source<'_>) -> Result<Extent> {
        let io = &self.io;
        let mut list = ListWriter::new(&mut self.anchors);
        match source {
            Source::Bucket(track, entry) => {
                let entries = [Entry { vectors: None, ..entry }];
                let mut fragments = Fragments::new(io, track, &entries);
                while let Some(mut cursor) = fragments.next().await? {
                    while cursor.fill().await? {
                        let records = cursor.available();
                        for record in records.iter() {
                            list.push(io, record.anchor(0)).await?;
                        }
                        cursor.consume(records.count());
                    }
                }
            }
            Source::Pack(dir, pack, entries) => {
                let mut reader = PackReader::open(io, dir, pack, entries).await?;
                while let Some(chunk) = reader.next_chunk().await? {
                    for anchor in chunk.anchors() {
                        list.push(io, anchor).await?;
                    }
                }
            }
        }
        list.finish()
    }

    async fn count_deleted(&self, extent: &Extent, deleted: &Tombstones) -> Result<u64> {
        let mut count = 0;
        self.read_back(extent, |bytes| {
            count += bytes.as_chunks().0.iter().filter(|anchor| deleted.contains(u64::from_le_bytes(**anchor))).count();
            Ok(())
        })
        .await?;
        Ok(count as u64)
    }

    async fn read_back(&self, extent: &Extent, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut hasher = crc32fast::Hasher::new();
        for done in (0..extent.len).step_by(STEP) {
            let bytes = self.anchors.slice(extent.offset + done, STEP.min((extent.len - done) as usize))?;
            hasher.update(&bytes);
            visit(&bytes)?;
            self.io.meter().worked().await;
        }
        if hasher.finalize() != extent.checksum {
            return Err(Error::io("read", "a scratch file", "it does not hold what was written"));
        }
        Ok(())
    }

    /// Drops the lists that were not asked for since the last call. Once they make up most of the spool, the others
    /// move to a new one.
    pub async fn forget_unused(&mut self) -> Result<()> {
        self.lists.retain(|_, list| std::mem::take(&mut list.is_used));
        if 2 * self.lists.values().map(|list| list.extent.len).sum::<u64>() >= self.anchors.len() {
            return Ok(());
        }
        let old = std::mem::replace(self, Census::new(&self.io));
        for (&identity, list) in &old.lists {
            let extent = Extent { offset: self.anchors.len(), ..list.extent };
            old.read_back(&list.extent, |bytes| self.anchors.append(bytes)).await?;
            self.lists.insert(identity, List { extent, ..*list });
        }
        Ok(())
    }
}

struct ListWriter<'a> {
    spool: &'a mut Spool,
    offset: u64,
    pending: Vec<u8>,
    hasher: crc32fast::Hasher,
}

impl<'a> ListWriter<'a> {
    fn new(spool: &'a mut Spool) -> ListWriter<'a> {
        ListWriter { offset: spool.len(), spool, pending: Vec::new(), hasher: Default::default() }
    }

    async fn push(&mut self, io: &TaskIo, anchor: u64) -> Result<()> {
        self.pending.extend(anchor.to_le_bytes());
        if self.pending.len() >= STEP {
            self.flush()?;
            io.meter().worked().await;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.hasher.update(&self.pending);
        self.spool.append(&self.pending)?;
        self.pending.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<Extent> {
        self.flush()?;
        Ok(Extent { offset: self.offset, len: self.spool.len() - self.offset, checksum: self.hasher.finalize() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::spatial::Cell;
    use crate::scratch_store::ScratchStore;

    #[tokio::test]
    async fn a_bucket_is_read_once_although_its_anchors_are_spilled_and_moved() {
        let store = ScratchStore::new();
        let track = store.track(1, &[(0..50_000).collect(), (50_000..90_000).collect()]).await;
        let (io, entries) = (store.io(64 << 10), track.cell(Cell::new(0, 1)));
        let mut census = Census::new(&io);
        let mut counts = Vec::new();
        for (step, first_live) in [(2, 0), (4, 1), (5, 1)] {
            let deleted: Tombstones = (0..90_000).step_by(step).collect();
            census.forget_counts();
            for entry in &entries[first_live..] {
                counts.push(census.count(Source::Bucket(&track, *entry), &deleted).await.unwrap().unwrap());
            }
            census.forget_unused().await.unwrap();
        }

        assert_eq!(counts, [(25_000, 50_000), (20_000, 40_000), (10_000, 40_000), (8_000, 40_000)]);
        assert_eq!(io.meter().bytes_read(), entries[0].bytes + entries[1].bytes);
        assert_eq!(census.anchors.len(), 8 * 40_000);
    }
}
