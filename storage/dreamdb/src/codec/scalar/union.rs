//! Merging packs: the union of each value's sets, one chunk at a time.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use compactd_storage::{Result, RowAccount, StoredObject, TaskIo};
use roaring::RoaringBitmap;

use super::Packs;
use super::input::stage_packs;
use super::list::EntryRef;
use super::pack::PackWriter;
use super::repack::Repack;
use super::set::{Chunk, RowCounter};
use super::stage::{Stage, StagedPack};
use crate::codec::hash::Hash;
use crate::codec::objects::TrackDir;

pub struct MergedPacks {
    pub repack: Repack,
    /// `None` if no row is left.
    pub output: Option<StoredObject>,
    pub rows: RowAccount,
}

/// Writes the rows of `packs` as one pack, without the anchors that `is_deleted`.
pub async fn merge_packs(
    io: &TaskIo,
    dir: &TrackDir,
    packs: Packs<'_>,
    is_deleted: &(dyn Fn(u64) -> bool + Sync),
) -> Result<MergedPacks> {
    let mut stage = Stage::new(io);
    let staged = stage_packs(io, dir, &packs, &mut stage).await?;
    let mut entries: Vec<EntryRef> = packs.into_values().flatten().collect();
    entries.sort_by_key(|entry| entry.value());

    let mut union = Union { stage, staged, is_deleted, writer: PackWriter::new(io)?, rows: RowAccount::default() };
    let mut rest = &entries[..];
    while let Some(first) = rest.first() {
        let count = rest.iter().take_while(|entry| entry.value() == first.value()).count();
        union.write_set(first.value(), &rest[..count]).await?;
        rest = &rest[count..];
    }
    drop(union.stage);
    let (add, output) = union.writer.finish(dir).await?;
    Ok(MergedPacks { repack: Repack::new(entries.into_iter().map(EntryRef::get), add), output, rows: union.rows })
}

struct Union<'a> {
    stage: Stage<'a>,
    staged: BTreeMap<Hash, StagedPack>,
    is_deleted: &'a (dyn Fn(u64) -> bool + Sync),
    writer: PackWriter<'a>,
    rows: RowAccount,
}

impl Union<'_> {
    /// `entries` are all those of `value`.
    async fn write_set(&mut self, value: &[u8], entries: &[EntryRef<'_>]) -> Result<()> {
        let counter = RowCounter::of(value);
        let (mut sets, mut next_keys) = (Vec::new(), BinaryHeap::new());
        for entry in entries {
            let entry = entry.get();
            let set = self.stage.open(&self.staged[&entry.pack], &entry)?;
            next_keys.extend(set.next_key().map(|key| Reverse((key, sets.len()))));
            sets.push(set);
        }
        let mut bits = RoaringBitmap::new();
        while let Some(Reverse((key, position))) = next_keys.pop() {
            let Some(chunk) = self.stage.next_chunk(&mut sets[position]).await? else { continue };
            next_keys.extend(sets[position].next_key().map(|key| Reverse((key, position))));
            counter.count(chunk.anchors(), &mut self.rows.read);
            if !bits.is_disjoint(&chunk.bits) {
                let duplicates = Chunk { key, bits: &bits & &chunk.bits };
                counter.count(duplicates.anchors(), self.rows.dropped_as("duplicate"));
            }
            bits |= chunk.bits;
            if next_keys.peek().is_some_and(|Reverse((next, _))| *next == key) {
                continue;
            }
            let (mut union, is_deleted) = (Chunk { key, bits: std::mem::take(&mut bits) }, self.is_deleted);
            if union.anchors().any(is_deleted) {
                counter.count(union.anchors().filter(|&anchor| is_deleted(anchor)), self.rows.dropped_as("deleted"));
                // Built afresh, so that no container is left in another form than the SDK would give it.
                union.bits = union.bits.iter().filter(|&bit| !is_deleted(union.anchor(bit))).collect();
            }
            self.writer.add_chunk(&union)?;
        }
        self.writer.end_set(value).await
    }
}

#[cfg(test)]
mod tests {
    use compactd_storage::{Entropy, Location, Store, StoreOptions};
    use roaring::RoaringTreemap;

    use super::*;
    use crate::codec::scalar::{AnchorSets, EntryList, ScalarEntry, by_pack, write_pack};
    use crate::verify::fragments::check_pack;

    /// Dense and sparse sets, which overlap between the packs.
    fn draw_set(entropy: &Entropy, value: u8) -> RoaringTreemap {
        let (count, span) = [(9000, 12_000), (30_000, 1 << 47), (3, 5), (500, 1 << 34)][usize::from(value)];
        (0..count).map(|_| entropy.draw() % span).collect()
    }

    #[tokio::test]
    async fn any_amount_of_memory_gives_the_pack_that_whole_sets_would() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Directory(root.path().to_owned()), &StoreOptions::default()).unwrap();
        let (io, entropy) = (TaskIo::for_metadata(&store), Entropy::seeded(1));
        let dir = TrackDir::new(Hash::of(b""), "scalar.cat").unwrap();
        let (mut entries, mut model) = (Vec::new(), BTreeMap::<u8, RoaringTreemap>::new());
        for pack in 0..4 {
            let mut sets = AnchorSets::default();
            for value in (0..4).filter(|value| *value != pack) {
                let anchors = draw_set(&entropy, value);
                model.entry(value).or_default().extend(anchors.iter().filter(|anchor| anchor % 7 > 0));
                sets.add([value].into(), anchors);
            }
            entries.extend(write_pack(&io, &dir, &sets).await.unwrap().0);
        }
        io.settle().await.unwrap();
        let mut expected = Vec::new();
        for anchors in model.values() {
            expected.push(1);
            anchors.serialize_into(&mut expected).unwrap();
        }

        let inputs: EntryList = entries.iter().map(ScalarEntry::borrowed).collect();
        for memory in [0, 1 << 20, 64 << 20] {
            let io = TaskIo::new(&store, Default::default(), memory);
            let merged = merge_packs(&io, &dir, by_pack(inputs.refs()), &|anchor| anchor % 7 == 0).await.unwrap();
            io.settle().await.unwrap();
            let added: Vec<EntryRef> = merged.repack.add.refs().collect();
            assert_eq!(merged.repack.add.packs(), [Hash::of(&expected)]);
            let (_, mut accounted) = check_pack(&io, &dir, Hash::of(&expected), &added).await.unwrap();
            accounted += merged.rows.dropped["duplicate"];
            accounted += merged.rows.dropped["deleted"];
            assert_eq!(accounted, merged.rows.read);
        }
    }
}
