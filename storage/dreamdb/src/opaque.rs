//! The objects below a Track that we do not rewrite: blobs, arrays, constants, graphs, hot overlays.
//!
//! Their layouts differ, but each names its objects by hash and keeps them in the field's directory.

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::{Listed, Result, Store};

use crate::cbor;
use crate::hash::Hash;
use crate::objects::{Address, TrackDir};

/// Directories whose objects are CBOR and name further objects.
const INNER_KINDS: [&str; 3] = ["track", "index", "items"];

/// Stored objects by the hash in their name.
#[derive(Default)]
pub struct Directory(BTreeMap<Hash, Vec<Listed>>);

impl Directory {
    pub async fn list(store: &Store, dir: &TrackDir) -> Result<Directory> {
        let mut directory = Directory::default();
        for listed in store.list(&dir.to_string()).await? {
            if let Some(hash) = Hash::from_text(listed.key.file_name()) {
                directory.0.entry(hash).or_default().push(listed);
            }
        }
        Ok(directory)
    }

    pub fn find(&self, hash: Hash) -> &[Listed] {
        self.0.get(&hash).map_or(&[], Vec::as_slice)
    }

    /// Adds `track` and every hash below it to `reached`. What is there already is not followed again.
    pub async fn reach(&self, store: &Store, dir: &TrackDir, track: Hash, reached: &mut BTreeSet<Hash>) -> Result<()> {
        let mut pending = vec![dir.object("track", track)];
        reached.insert(track);
        while let Some(address) = pending.pop() {
            let mut named = Vec::new();
            cbor::collect_hashes(&address.load(store, Ok).await?, &mut named);
            for hash in named.into_iter().filter(|&hash| hash != dir.timeline && reached.insert(hash)) {
                let is_inner = |listed: &&Listed| {
                    listed.key.as_str().rsplit('/').nth(1).is_some_and(|kind| INNER_KINDS.contains(&kind))
                };
                pending.extend(
                    self.find(hash).iter().filter(is_inner).map(|listed| Address { key: listed.key.clone(), hash }),
                );
            }
        }
        Ok(())
    }
}
