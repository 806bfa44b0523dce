//! Marks everything that a set of objects leads to.

use std::collections::HashSet;

use compactd_storage::{Error, ErrorKind, Listed, Result, Store};
use futures::{StreamExt, stream};

use super::inventory::Inventory;
use super::kinds::{self, Role};
use super::names::{self, BUCKET_START_LEN, Names, Scope};
use super::scan;
use crate::codec::hash::Hash;
use crate::codec::limits;

/// Refs of another kind, whose content we do not know.
const FEDERATION_REFS: &str = "federation-refs/";

/// Why an object is wanted, which decides what damage below it means.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// A Ref points there. Anything missing or unreadable is an error.
    Current,
    /// An earlier version. A collection may have taken its objects, so only an unreadable one is an error.
    Earlier,
    /// A guess, which is never an error. An unreadable object keeps all that it could name.
    Possible,
}

/// Each object is followed once, so the stronger needs have to be marked first.
pub struct Marker<'a> {
    store: &'a Store,
    inventory: &'a Inventory,
    /// The directories of the fields that have rerank vectors.
    fields_with_vectors: HashSet<&'a str>,
    marked: HashSet<Hash>,
    /// To be marked by [`Marker::finish`].
    guessed: HashSet<Hash>,
    kept_scopes: HashSet<Scope>,
}

impl<'a> Marker<'a> {
    pub fn new(store: &'a Store, inventory: &'a Inventory) -> Marker<'a> {
        let vectors = inventory.listing().iter().filter(|listed| Scope::RerankVectors.contains(&listed.key));
        Marker {
            store,
            inventory,
            fields_with_vectors: vectors.filter_map(|listed| kinds::field_directory(&listed.key)).collect(),
            marked: HashSet::new(),
            guessed: HashSet::new(),
            kept_scopes: HashSet::new(),
        }
    }

    /// Marks `starts` and what they certainly name. What they might name waits for [`Marker::finish`].
    pub async fn mark(&mut self, starts: impl IntoIterator<Item = Hash>, need: Need) -> Result<()> {
        let mut level: Vec<Hash> = starts.into_iter().collect();
        while !level.is_empty() {
            // In a fixed order, so that a simulation replays.
            level.sort_unstable();
            let mut reads = Vec::new();
            for hash in std::mem::take(&mut level) {
                if self.marked.insert(hash) {
                    let naming = self.inventory.copies(hash).filter(|listed| self.can_name_others(listed));
                    reads.extend(naming.map(|listed| read(self.store, self.inventory, hash, listed)));
                }
            }
            let mut results = stream::iter(reads).buffered(self.store.read_overlap());
            while let Some((listed, names)) = results.next().await {
                match names {
                    Ok(names) => level.extend(self.take_in(listed, names, need)?),
                    Err(error) if error.kind() == ErrorKind::Refused && need == Need::Possible => {
                        self.keep_scope_of(listed, &error.to_string());
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Notes objects that may be needed.
    pub fn guess(&mut self, hashes: impl IntoIterator<Item = Hash>) {
        self.guessed.extend(hashes.into_iter().filter(|&hash| self.inventory.is_stored(hash)));
    }

    /// Notes what may be in use without any Ref leading to it: anchor indexes, federations, and unknown objects.
    pub async fn guess_from_outside(&mut self) -> Result<()> {
        let inventory = self.inventory;
        for (hash, listed) in inventory.objects() {
            if matches!(Role::of(&listed.key), Role::AnchorIndex | Role::Unknown) {
                self.guessed.insert(hash);
            }
        }
        for listed in inventory.listing() {
            if listed.key.as_str().starts_with(FEDERATION_REFS) {
                let named = scan::hashes_in_object(self.store, listed, |hash| inventory.is_stored(hash)).await?;
                if named.is_empty() {
                    self.keep_scope_of(listed, "no hash of a stored object was found in it");
                }
                self.guessed.extend(named);
            }
        }
        Ok(())
    }

    pub fn marked(&self) -> &HashSet<Hash> {
        &self.marked
    }

    /// Follows the guesses, and returns all that is marked so far.
    pub async fn finish(&mut self) -> Result<HashSet<Hash>> {
        while !self.guessed.is_empty() {
            let guessed = std::mem::take(&mut self.guessed);
            self.mark(guessed, Need::Possible).await?;
        }
        Ok(self.marked.clone())
    }

    fn can_name_others(&self, listed: &Listed) -> bool {
        match Role::of(&listed.key) {
            Role::Leaf | Role::Outboard => false,
            // A bucket can refer to a VectorStorage instead of holding its records. Without one, that saves a request.
            Role::Bucket => {
                kinds::field_directory(&listed.key).is_some_and(|field| self.fields_with_vectors.contains(field))
            }
            _ => true,
        }
    }

    /// Returns the objects that `listed` certainly names.
    fn take_in(&mut self, listed: &Listed, names: Names, need: Need) -> Result<Vec<Hash>> {
        let mut certain = names.optional;
        for (hash, key) in names.required {
            if need == Need::Current && !self.inventory.is_stored(hash) {
                return Err(match key {
                    Some(key) => Error::missing(key),
                    None => Error::damaged(&listed.key, format!("it names {hash}, which is missing")),
                });
            }
            certain.push(hash);
        }
        self.guess(names.guessed);
        if names.is_incomplete {
            self.keep_scope_of(listed, "its layout is not known");
        }
        Ok(certain)
    }

    fn keep_scope_of(&mut self, listed: &Listed, cause: &str) {
        let scope = Scope::of(&listed.key);
        if self.kept_scopes.insert(scope.clone()) {
            tracing::warn!(object = %listed.key, cause, "keeping all that an object could name");
            let within = self.inventory.objects().filter(|(_, other)| scope.contains(&other.key));
            self.guessed.extend(within.map(|(hash, _)| hash));
        }
    }
}

async fn read<'a>(store: &Store, inventory: &Inventory, hash: Hash, listed: &'a Listed) -> (&'a Listed, Result<Names>) {
    (listed, names_in(store, inventory, hash, listed).await)
}

async fn names_in(store: &Store, inventory: &Inventory, hash: Hash, listed: &Listed) -> Result<Names> {
    let role = Role::of(&listed.key);
    if role == Role::Bucket && inventory.is_in_trash(hash, &listed.key) {
        // Its entry names the vectors that the SDK writes with it.
        return Ok(Names::default());
    }
    if role == Role::Bucket
        && listed.bytes >= BUCKET_START_LEN
        && names::is_inline_bucket(&store.get_range(&listed.key, 0..BUCKET_START_LEN).await?)
    {
        return Ok(Names::default());
    }
    let is_large_metadata = role == Role::Metadata && listed.bytes > limits::METADATA_BYTES;
    if matches!(role, Role::Bucket | Role::Unknown) || is_large_metadata {
        let guessed = scan::hashes_in_object(store, listed, |named| inventory.is_stored(named)).await?;
        return Ok(Names { guessed, is_incomplete: role == Role::Bucket, ..Names::default() });
    }
    Ok(Names::of(role, &inventory.read(store, &listed.key, hash).await?))
}
