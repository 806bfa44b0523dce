//! The objects below a Track that we do not rewrite: blobs, arrays, constants, geometry, batch graphs.
//!
//! Their layouts differ, but each names its objects by hash. Most of those are in the field's directory.

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::{Error, Listed, Result, Store, TaskIo, Verification};

use super::payload;
use crate::codec::cbor;
use crate::codec::hash::Hash;
use crate::codec::manifest::Node;
use crate::codec::objects::{Address, Coverage};

/// Directories whose objects are CBOR and name further objects.
const INNER_KINDS: [&str; 5] = ["track", "index", "items", "geometry-item", "video-item"];

/// Stored objects by the hash in their name.
type Listing = BTreeMap<Hash, Vec<Listed>>;

async fn list(store: &Store, prefix: &str) -> Result<Listing> {
    let mut listing = Listing::new();
    for listed in store.list(prefix).await? {
        let is_outboard = listed.key.as_str().starts_with("bao-outboard/");
        if let Some(hash) = Hash::from_text(listed.key.file_name())
            && !is_outboard
        {
            listing.entry(hash).or_default().push(listed);
        }
    }
    Ok(listing)
}

/// Finds objects outside their field's directory, which takes one listing of all that is outside the timelines.
#[derive(Default)]
pub struct Locator(Option<Listing>);

impl Locator {
    async fn find(&mut self, store: &Store, hash: Hash) -> Result<Vec<Listed>> {
        if self.0.is_none() {
            let mut shared = Listing::new();
            for directory in store.directories("").await? {
                let holds_no_items = ["bao-outboard", "compactd", "manifests", "refs"].contains(&directory.as_str());
                if !holds_no_items && !directory.starts_with('.') && Hash::from_text(&directory).is_none() {
                    shared.append(&mut list(store, &directory).await?);
                }
            }
            self.0 = Some(shared);
        }
        Ok(self.0.as_ref().and_then(|shared| shared.get(&hash)).cloned().unwrap_or_default())
    }
}

pub async fn check_field(io: &TaskIo, locator: &mut Locator, node: &Node, report: &mut Verification) -> Result<()> {
    let store = io.store();
    let dir = match node.dir() {
        Ok(dir) => dir,
        Err(cause) => return report.record(format!("field `{}`", node.key.field), Err(Error::refused(cause))),
    };
    let own = list(store, &dir.to_string()).await?;
    let mut reached = BTreeSet::from([dir.timeline, node.key.address]);
    let mut pending = vec![(dir.object("track", node.key.address), None)];
    while let Some((address, len)) = pending.pop() {
        let mut named = Vec::new();
        let outcome = check_object(io, node, &address, len, &mut named).await;
        report.record(&address.key, outcome)?;
        for hash in named.into_iter().filter(|&hash| reached.insert(hash)) {
            let copies = match own.get(&hash) {
                Some(copies) => copies.clone(),
                None => locator.find(store, hash).await?,
            };
            if copies.is_empty() {
                report.record(format!("{dir}/…/{hash}"), Err(Error::refused("the object is missing")))?;
            }
            pending.extend(copies.into_iter().map(|listed| (Address { key: listed.key, hash }, Some(listed.bytes))));
        }
    }
    Ok(())
}

/// Checks one object, and adds the hashes that it names to `named`.
async fn check_object(
    io: &TaskIo,
    node: &Node,
    address: &Address,
    len: Option<u64>,
    named: &mut Vec<Hash>,
) -> Result<u64> {
    let bytes = payload::check(io, address, len, |_, _| {}).await?;
    if address.key.as_str().rsplit('/').nth(1).is_some_and(|kind| INNER_KINDS.contains(&kind)) {
        let content = address.load(io.store(), Ok).await?;
        if address.hash == node.key.address {
            let coverage = Coverage::of_track(&content).and_then(|stored| stored.check_against(node.coverage, None));
            coverage.map_err(|cause| address.damaged(cause))?;
        }
        cbor::collect_hashes(&content, named);
    }
    Ok(bytes)
}
