//! Packs: one anchor set per value, concatenated without a header.

use std::collections::BTreeMap;
use std::sync::Arc;

use compactd_storage::{Error, JobIo, Result, StoredObject};
use roaring::RoaringTreemap;

use super::ScalarEntry;
use crate::cbor::Parsed;
use crate::hash::Hash;
use crate::limits;
use crate::objects::{Coverage, TrackDir};
use crate::outboard::PayloadWriter;

const SET_VERSION: u8 = 1;

/// By the value's CBOR, which is the order of a pack.
#[derive(Default)]
pub struct AnchorSets(pub BTreeMap<Arc<[u8]>, RoaringTreemap>);

impl AnchorSets {
    pub fn absorb(&mut self, other: AnchorSets) {
        other.0.into_iter().for_each(|(value, anchors)| *self.0.entry(value).or_default() |= anchors);
    }
}

pub fn parse_set(bytes: &[u8]) -> Parsed<RoaringTreemap> {
    let mut rest = bytes.strip_prefix(&[SET_VERSION]).ok_or("an anchor set has an unknown version")?;
    let anchors =
        RoaringTreemap::deserialize_from(&mut rest).map_err(|cause| format!("an anchor set is not valid: {cause}"))?;
    if rest.is_empty() { Ok(anchors) } else { Err("stray bytes follow an anchor set".to_owned()) }
}

/// The sets that `entries` name in `pack`.
pub async fn read_pack(io: &JobIo, dir: &TrackDir, pack: Hash, entries: &[&ScalarEntry]) -> Result<AnchorSets> {
    let address = dir.object("bucket", pack);
    let bytes = io.read_whole(&address.key, limits::PACK_BYTES).await?;
    address.check(Hash::of(&bytes))?;
    let mut sets = AnchorSets::default();
    for entry in entries {
        let (offset, len) = entry.slice.unwrap_or((0, bytes.len() as u64));
        let slice = bytes.get(offset as usize..offset.saturating_add(len) as usize);
        let anchors = slice.ok_or_else(|| "an entry points past the end of the pack".to_owned()).and_then(parse_set);
        *sets.0.entry(entry.value.clone()).or_default() |= anchors.map_err(|cause| address.damaged(cause))?;
    }
    Ok(sets)
}

/// Writes one pack, unless every set is empty.
pub async fn write_pack(
    io: &JobIo,
    dir: &TrackDir,
    sets: AnchorSets,
) -> Result<(Vec<ScalarEntry>, Option<StoredObject>)> {
    let mut writer = PayloadWriter::new(io)?;
    let mut placed = Vec::new();
    let mut offset = 0;
    for (value, anchors) in sets.0 {
        let Some((first, last)) = anchors.min().zip(anchors.max()) else { continue };
        let mut bytes = vec![SET_VERSION];
        anchors.serialize_into(&mut bytes).map_err(|cause| Error::io("encode", "an anchor set", cause))?;
        writer.append(&bytes).await?;
        placed.push((value, Coverage::of_anchors(first, last), (offset, bytes.len() as u64)));
        offset += bytes.len() as u64;
    }
    if offset > limits::PACK_BYTES {
        return Err(Error::refused(format!("the merged pack would be over the limit of {} bytes", limits::PACK_BYTES)));
    } else if placed.is_empty() {
        return Ok((Vec::new(), None));
    }
    let (pack, stored) = writer.finish(io, &[], |hash| dir.object("bucket", hash)).await?;
    let entries =
        placed.into_iter().map(|(value, range, slice)| ScalarEntry { value, range, pack, slice: Some(slice) });
    Ok((entries.collect(), Some(stored)))
}
