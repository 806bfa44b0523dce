//! Follows the commits that come after a search, without listing the store again.
//!
//! It reads each new Manifest, and of its Tracks, pages and tombstones those that it has not met before.

use std::collections::HashSet;

use async_trait::async_trait;
use compactd_storage::{CommitWatch, ErrorKind, Key, Result, Store, Trash};

use super::inventory::read_through;
use super::kinds::Role;
use super::names::Names;
use crate::codec::hash::Hash;
use crate::codec::manifest::History;
use crate::codec::objects::Address;
use crate::version::refs;

pub struct Watch {
    /// What the search has retained, in order, and what has been named since.
    retained: Vec<Hash>,
    named_since: HashSet<Hash>,
    /// What has been read with all that it leads to, or is in `pending`. A listing is not atomic, so the search may have
    /// seen a commit's Manifest without its Tracks: only the versions that were current before the listing count.
    followed: HashSet<Hash>,
    pending: Vec<Address>,
    /// Manifests that a Ref was at or came from before the search. Their objects are not wanted for that alone.
    earlier: HashSet<Hash>,
    /// Those of them that a Ref descends from, and that union merges need.
    history: HashSet<Hash>,
}

impl Watch {
    pub fn new(retained: Vec<Hash>, current: HashSet<Hash>, earlier: HashSet<Hash>, history: HashSet<Hash>) -> Watch {
        Watch { retained, named_since: HashSet::new(), followed: current, pending: Vec::new(), earlier, history }
    }

    fn is_retained(&self, hash: Hash) -> bool {
        self.retained.binary_search(&hash).is_ok()
    }

    fn name(&mut self, hash: Hash) {
        if !self.is_retained(hash) {
            self.named_since.insert(hash);
        }
    }

    fn follow(&mut self, address: Address) {
        self.name(address.hash);
        if self.followed.insert(address.hash) {
            self.pending.push(address);
        }
    }

    fn take_in(&mut self, address: &Address, bytes: &[u8]) -> Result<()> {
        let role = Role::of(&address.key);
        if role == Role::Manifest {
            // A reader may have opened any of the commits since the last look.
            let history =
                History::decode(bytes).into_iter().flat_map(|it| it.parents.into_iter().chain(it.trimmed_from));
            for parent in history.filter(|parent| !self.earlier.contains(parent)).collect::<Vec<_>>() {
                self.follow(Address::manifest(parent));
            }
        }
        let field_directory = address.key.as_str().rsplitn(3, '/').nth(2);
        for (directory, hash) in Names::inner_of(role, bytes) {
            let directory = field_directory.map_or(directory.to_owned(), |field| format!("{field}/{directory}"));
            self.follow(Address::new(directory, hash));
        }
        let names = Names::of(role, bytes);
        for (hash, key) in &names.required {
            if let Some(key) = key {
                self.follow(Address { key: Key::new(key.as_str())?, hash: *hash });
            }
        }
        for hash in names.required.into_iter().map(|(hash, _)| hash).chain(names.optional) {
            self.name(hash);
        }
        Ok(())
    }
}

#[async_trait]
impl CommitWatch for Watch {
    async fn catch_up(&mut self, store: &Store, trash: &Trash) -> Result<()> {
        for (_, tip) in refs::roots(store).await? {
            self.follow(Address::manifest(tip));
        }
        // One that is missing may be on its way into the trash, and is looked for again next time.
        let mut position = 0;
        while let Some(address) = self.pending.get(position).cloned() {
            match read_through(store, trash, &address).await {
                Ok(bytes) => {
                    self.take_in(&address, &bytes)?;
                    self.pending.swap_remove(position);
                }
                Err(error) if error.kind() == ErrorKind::Refused => position += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn names(&self, key: &Key) -> bool {
        let is_named =
            |hash| self.is_retained(hash) || self.named_since.contains(&hash) || self.history.contains(&hash);
        Hash::from_text(key.file_name()).is_some_and(is_named)
    }

    fn revision(&self) -> Option<usize> {
        Some(self.named_since.len())
    }
}
