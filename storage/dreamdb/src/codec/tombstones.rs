//! The set of deleted anchors.

use std::collections::BTreeSet;

use ciborium::Value;
use compactd_storage::{Error, ErrorKind, Result, Store};
use futures::{StreamExt, stream};

use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::manifest::Manifest;
use crate::codec::memory::check_fit;
use crate::codec::objects::Address;

pub const REGISTRY_KEY: &str = "dreamdb.tombstones";
pub const DIRECTORY: &str = "tombstones";

/// Eight bytes, and half as much again for the repeats that gather while the set is loaded.
const MEMORY_PER_ANCHOR: u64 = 12;

/// One index, page or list.
#[derive(Default)]
pub struct Part {
    anchors: Vec<u64>,
    /// Pages below it, which belong to the same timeline.
    pages: Vec<Hash>,
    parents: Vec<Hash>,
    timeline: Option<Hash>,
}

pub fn parse_part(part: Value) -> Parsed<Part> {
    let anchor = |item: &Value| item.get("anchor", Cbor::uint);
    let page = |summary: &Value| summary.get("hash", Cbor::address);
    let mut parsed = Part { timeline: part.get_optional("timeline", Cbor::address)?, ..Part::default() };
    match part.get("kind", Cbor::text)? {
        "dreamdb.tombstone-page.v1" if part.get("level", Cbor::uint)? == 0 => {
            parsed.anchors = part.get_each("entries", anchor)?
        }
        "dreamdb.tombstone-page.v1" => parsed.pages = part.get_each("children", page)?,
        "dreamdb.tombstone-index.v1" => {
            parsed.pages.extend(part.get_optional("root", page)?);
            parsed.parents = part.get_each("parents", Cbor::address)?;
        }
        "dreamdb.tombstone-list.v1" | "dreamdb.tombstone-list.v2" => {
            (parsed.anchors, parsed.parents) =
                (part.get_each("anchors", anchor)?, part.get_each("parents", Cbor::address)?);
        }
        other => return Err(format!("unknown kind of tombstone object {other:?}")),
    }
    Ok(parsed)
}

pub fn head(manifest: &Manifest) -> Result<Option<Hash>> {
    let head = manifest.registry.get_optional(REGISTRY_KEY, |entry| entry.get("head", Cbor::address));
    head.map_err(|cause| Error::damaged("the Manifest's registry", cause))
}

/// Shows `visit` the anchors of `head` and its parents that apply to `timeline`, page by page. Some may come twice.
pub async fn walk(
    store: &Store,
    head: Option<Hash>,
    timeline: Hash,
    mut visit: impl FnMut(Vec<u64>) -> Result<()>,
) -> Result<()> {
    let mut seen: BTreeSet<Hash> = head.into_iter().collect();
    let mut level: Vec<Hash> = head.into_iter().collect();
    while !level.is_empty() {
        let load = |hash| async move { Address::new(DIRECTORY, hash).load(store, parse_part).await };
        let mut parts = stream::iter(std::mem::take(&mut level)).map(load).buffered(store.read_overlap());
        while let Some(part) = parts.next().await.transpose()? {
            level.extend(part.parents);
            if part.timeline.is_none_or(|own| own == timeline) {
                visit(part.anchors)?;
                level.extend(part.pages);
            }
        }
        level.retain(|&hash| seen.insert(hash));
    }
    Ok(())
}

#[derive(Default)]
pub struct Tombstones {
    /// Ascending, without repeats.
    anchors: Vec<u64>,
}

impl Tombstones {
    pub const NONE: &Tombstones = &Tombstones { anchors: Vec::new() };

    /// Refused as soon as the set turns out to need more than `memory`.
    pub async fn load(store: &Store, head: Option<Hash>, timeline: Hash, memory: usize) -> Result<Tombstones> {
        let (mut deleted, mut num_distinct) = (Tombstones::default(), 0);
        let add = |anchors: Vec<u64>| {
            deleted.anchors.extend(anchors);
            if deleted.anchors.len() > num_distinct + num_distinct / 2 {
                deleted.put_in_order(memory)?;
                num_distinct = deleted.anchors.len();
            }
            Ok(())
        };
        walk(store, head, timeline, add).await?;
        deleted.put_in_order(memory)?;
        deleted.anchors.shrink_to_fit();
        Ok(deleted)
    }

    fn put_in_order(&mut self, memory: usize) -> Result<()> {
        self.anchors.sort_unstable();
        self.anchors.dedup();
        check_fit("the set of deleted anchors", self.anchors.len() as u64 * MEMORY_PER_ANCHOR, memory)
    }

    pub fn is_empty(&self) -> bool {
        self.anchors.is_empty()
    }

    pub fn contains(&self, anchor: u64) -> bool {
        self.anchors.binary_search(&anchor).is_ok()
    }

    /// The first deleted anchor that is not below `anchor`.
    pub fn first_from(&self, anchor: u64) -> Option<u64> {
        self.anchors.get(self.anchors.partition_point(|&deleted| deleted < anchor)).copied()
    }
}

#[cfg(test)]
impl FromIterator<u64> for Tombstones {
    fn from_iter<I: IntoIterator<Item = u64>>(anchors: I) -> Tombstones {
        Tombstones { anchors: BTreeSet::from_iter(anchors).into_iter().collect() }
    }
}

/// Whether everything that was deleted under `earlier` is deleted in `manifest` too. The SDK never undeletes, but a
/// Ref can be set back by hand.
pub async fn still_hold(store: &Store, earlier: Hash, manifest: &Manifest, timeline: Hash) -> Result<bool> {
    let current = head(manifest)?;
    if current == Some(earlier) {
        return Ok(true);
    }
    // The purge that asks has held this set, so it fits.
    let earlier = match Tombstones::load(store, Some(earlier), timeline, usize::MAX).await {
        // The store was restored to a time before them.
        Err(error) if error.kind() == ErrorKind::Refused => return Ok(false),
        loaded => loaded?.anchors,
    };
    let mut is_still_deleted = vec![false; earlier.len()];
    let mark = |anchors: Vec<u64>| {
        for position in anchors.iter().filter_map(|anchor| earlier.binary_search(anchor).ok()) {
            is_still_deleted[position] = true;
        }
        Ok(())
    };
    walk(store, current, timeline, mark).await?;
    Ok(!is_still_deleted.contains(&false))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::cbor;
    use crate::scratch_store::ScratchStore;

    #[tokio::test]
    async fn repeats_take_no_memory_and_a_larger_set_is_refused() {
        let (store, mut head) = (ScratchStore::new(), None);
        for first in 0..20u64 {
            let list = cbor::map([
                ("kind", "dreamdb.tombstone-list.v1".into()),
                ("anchors", cbor::list((first..first + 81).map(|anchor| cbor::map([("anchor", anchor.into())])))),
                ("parents", cbor::list(head)),
            ]);
            head = Some(store.put(DIRECTORY, &cbor::encode(list)).hash);
        }
        let load = |memory| Tombstones::load(&store.store, head, Hash::of(b"timeline"), memory);

        assert!(load(1200).await.unwrap().anchors.iter().copied().eq(0..100));
        assert!(load(1199).await.err().unwrap().to_string().contains("raise `memory_budget`"));
    }
}
