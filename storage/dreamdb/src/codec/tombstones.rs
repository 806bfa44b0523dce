//! The set of deleted anchors.

use std::collections::BTreeSet;

use ciborium::Value;
use compactd_storage::{Error, ErrorKind, Result, Store};
use futures::{StreamExt, TryStreamExt, stream};

use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::manifest::Manifest;
use crate::codec::objects::Address;

pub const REGISTRY_KEY: &str = "dreamdb.tombstones";
pub const DIRECTORY: &str = "tombstones";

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

#[derive(Default)]
pub struct Tombstones {
    pub anchors: BTreeSet<u64>,
}

impl Tombstones {
    /// The union over `head` and its parents, of what applies to `timeline`.
    pub async fn load(store: &Store, head: Option<Hash>, timeline: Hash) -> Result<Tombstones> {
        let mut tombstones = Tombstones::default();
        let mut seen: BTreeSet<Hash> = head.into_iter().collect();
        let mut level: Vec<Hash> = head.into_iter().collect();
        while !level.is_empty() {
            let load = |hash| async move { Address::new(DIRECTORY, hash).load(store, parse_part).await };
            let parts: Vec<Part> =
                stream::iter(std::mem::take(&mut level)).map(load).buffered(store.read_overlap()).try_collect().await?;
            for part in parts {
                level.extend(part.parents);
                if part.timeline.is_none_or(|own| own == timeline) {
                    tombstones.anchors.extend(part.anchors);
                    level.extend(part.pages);
                }
            }
            level.retain(|&hash| seen.insert(hash));
        }
        Ok(tombstones)
    }
}

/// Whether everything that was deleted under `earlier` is deleted in `manifest` too. The SDK never undeletes, but a
/// Ref can be set back by hand.
pub async fn still_hold(store: &Store, earlier: Hash, manifest: &Manifest, timeline: Hash) -> Result<bool> {
    let current = head(manifest)?;
    if current == Some(earlier) {
        return Ok(true);
    }
    let earlier = match Tombstones::load(store, Some(earlier), timeline).await {
        // The store was restored to a time before them.
        Err(error) if error.kind() == ErrorKind::Refused => return Ok(false),
        loaded => loaded?,
    };
    Ok(earlier.anchors.is_subset(&Tombstones::load(store, current, timeline).await?.anchors))
}
