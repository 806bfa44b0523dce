//! Packs: one anchor set per value, concatenated without a header.

use std::collections::BTreeMap;
use std::sync::Arc;

use compactd_storage::{Error, Result, RowAccount, RowCount, StoredObject, TaskIo, is_planted};
use roaring::RoaringTreemap;

use super::entry::ScalarEntry;
use crate::codec::cbor::Parsed;
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::objects::{Address, Coverage, TrackDir};
use crate::codec::outboard::PayloadWriter;
use crate::codec::tombstones::Tombstones;

const SET_VERSION: u8 = 1;

/// The anchors of each value on their way into a pack. A row is a value at an anchor.
#[derive(Default)]
pub struct AnchorSets {
    /// By the value's CBOR, which is the order of a pack.
    sets: BTreeMap<Arc<[u8]>, RoaringTreemap>,
    pub rows: RowAccount,
}

impl AnchorSets {
    pub fn add(&mut self, value: Arc<[u8]>, anchors: RoaringTreemap) {
        count_rows(&value, &anchors, &mut self.rows.read);
        let set = self.sets.entry(value.clone()).or_default();
        if !set.is_disjoint(&anchors) {
            count_rows(&value, &(&*set & &anchors), self.rows.dropped_as("duplicate"));
        }
        *set |= anchors;
    }

    pub fn remove_deleted(&mut self, deleted: &Tombstones) {
        let deleted: RoaringTreemap = deleted.iter().collect();
        for (value, set) in self.sets.iter_mut().filter(|(_, set)| !set.is_disjoint(&deleted)) {
            count_rows(value, &(&*set & &deleted), self.rows.dropped_as("deleted"));
            // Built afresh, so that no container is left in another form than the SDK would give it.
            *set = set.iter().filter(|&anchor| !deleted.contains(anchor)).collect();
        }
    }
}

pub fn count_rows(value: &[u8], anchors: &RoaringTreemap, count: &mut RowCount) {
    let value = Hash::of(value).identity();
    for anchor in anchors {
        count.add_row(value ^ anchor);
    }
}

pub fn parse_set(bytes: &[u8]) -> Parsed<RoaringTreemap> {
    let mut rest = bytes.strip_prefix(&[SET_VERSION]).ok_or("an anchor set has an unknown version")?;
    let anchors =
        RoaringTreemap::deserialize_from(&mut rest).map_err(|cause| format!("an anchor set is not valid: {cause}"))?;
    if rest.is_empty() { Ok(anchors) } else { Err("stray bytes follow an anchor set".to_owned()) }
}

/// The anchors that `entry` names in the bytes of its pack.
pub fn set_of(entry: &ScalarEntry, pack: &[u8]) -> Parsed<RoaringTreemap> {
    let (offset, len) = entry.slice.unwrap_or((0, pack.len() as u64));
    let slice = pack.get(offset as usize..offset.saturating_add(len) as usize);
    parse_set(slice.ok_or("an entry points past the end of the pack")?)
}

pub fn check_pack_len(address: &Address, len: u64) -> Result<()> {
    if len > limits::PACK_BYTES {
        return Err(address.damaged(format!("the pack is {len} bytes long, over the limit of {}", limits::PACK_BYTES)));
    }
    Ok(())
}

/// The value and the anchors of each of `entries`, which are in `pack`.
pub async fn read_pack(
    io: &TaskIo,
    dir: &TrackDir,
    pack: Hash,
    entries: &[&ScalarEntry],
) -> Result<Vec<(Arc<[u8]>, RoaringTreemap)>> {
    let address = dir.object("bucket", pack);
    let bytes = io.read_whole(&address.key, limits::PACK_BYTES).await?;
    address.check(Hash::of(&bytes))?;
    let sets = entries.iter().map(|entry| Ok((entry.value.clone(), set_of(entry, &bytes)?)));
    sets.collect::<Parsed<_>>().map_err(|cause| address.damaged(cause))
}

/// Writes one pack, unless every set is empty.
pub async fn write_pack(
    io: &TaskIo,
    dir: &TrackDir,
    sets: &AnchorSets,
) -> Result<(Vec<ScalarEntry>, Option<StoredObject>)> {
    // A pack is read back for its check, so nothing watches it stream out.
    let mut writer = PayloadWriter::new(io)?;
    let mut placed = Vec::new();
    let mut offset = 0;
    for (value, anchors) in sets.sets.iter().skip(usize::from(is_planted("pack-drops-rows"))) {
        let Some((first, last)) = anchors.min().zip(anchors.max()) else { continue };
        let mut bytes = vec![SET_VERSION + u8::from(is_planted("pack-does-not-decode"))];
        anchors.serialize_into(&mut bytes).map_err(|cause| Error::io("encode", "an anchor set", cause))?;
        writer.append(&bytes, &mut |_, _| {}).await?;
        placed.push((value.clone(), Coverage::of_anchors(first, last), (offset, bytes.len() as u64)));
        offset += bytes.len() as u64;
    }
    if offset > limits::PACK_BYTES {
        return Err(Error::refused(format!("the merged pack would be over the limit of {} bytes", limits::PACK_BYTES)));
    } else if placed.is_empty() {
        return Ok((Vec::new(), None));
    }
    let (pack, stored) = writer.finish(io, &[], &mut |_, _| {}, |hash| dir.object("bucket", hash)).await?;
    let entries =
        placed.into_iter().map(|(value, range, slice)| ScalarEntry { value, range, pack, slice: Some(slice) });
    Ok((entries.collect(), Some(stored)))
}
