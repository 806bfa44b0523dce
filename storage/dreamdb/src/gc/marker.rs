//! Marks everything that a set of objects leads to.

use std::collections::HashSet;

use compactd_storage::{Error, ErrorKind, Key, Result, Store};
use futures::{StreamExt, stream};

use super::catalog::Object;
use super::inventory::Inventory;
use super::kinds::{self, Role};
use super::names::{self, BUCKET_START_LEN, Names, Scope};
use super::scan;
use crate::codec::hash::Hash;
use crate::codec::limits;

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

/// A set of hashes, which takes a byte for each object of the inventory.
#[derive(Clone)]
pub struct Marks<'a> {
    inventory: &'a Inventory,
    /// By position. All copies of a hash have the same mark.
    is_marked: Vec<bool>,
    unlisted: HashSet<Hash>,
}

impl<'a> Marks<'a> {
    fn new(inventory: &'a Inventory) -> Marks<'a> {
        Marks { inventory, is_marked: vec![false; inventory.catalog().len()], unlisted: HashSet::new() }
    }

    /// Returns the positions that are newly marked.
    pub fn insert(&mut self, hash: Hash) -> std::ops::Range<usize> {
        let positions = self.inventory.catalog().positions_of(hash);
        if positions.is_empty() {
            self.unlisted.insert(hash);
        } else if !self.is_marked[positions.start] {
            self.is_marked[positions.clone()].fill(true);
            return positions;
        }
        0..0
    }

    pub fn contains(&self, hash: Hash) -> bool {
        let first = self.inventory.catalog().positions_of(hash).next();
        first.map_or_else(|| self.unlisted.contains(&hash), |position| self.is_marked[position])
    }

    pub fn covers(&self, object: Object) -> bool {
        self.is_marked[object.position]
    }

    /// Every copy of each hash.
    pub fn objects(&self) -> impl Iterator<Item = Object<'a>> {
        self.inventory.catalog().all().filter(|object| self.covers(*object))
    }

    /// In order.
    pub fn hashes(&self) -> Vec<Hash> {
        let mut hashes = Vec::new();
        for object in self.objects() {
            if hashes.last() != Some(&object.hash()) {
                hashes.push(object.hash());
            }
        }
        hashes.extend(&self.unlisted);
        hashes.sort_unstable();
        hashes
    }
}

/// Each object is followed once, so the stronger needs have to be marked first.
pub struct Marker<'a> {
    store: &'a Store,
    inventory: &'a Inventory,
    /// The directories of the fields that have rerank vectors.
    fields_with_vectors: HashSet<&'a str>,
    marked: Marks<'a>,
    /// The positions of the marked objects that have yet to be read.
    unread: Vec<usize>,
    /// To be marked by [`Marker::finish`].
    guessed: Marks<'a>,
    kept_scopes: HashSet<Scope>,
}

impl<'a> Marker<'a> {
    pub fn new(store: &'a Store, inventory: &'a Inventory) -> Marker<'a> {
        let vectors = inventory.objects().filter(|object| object.deletable() == Some(kinds::VECTORS));
        let fields = vectors.filter_map(|object| object.directory_start().strip_suffix("vectors/"));
        Marker {
            store,
            inventory,
            fields_with_vectors: fields.collect(),
            marked: Marks::new(inventory),
            unread: Vec::new(),
            guessed: Marks::new(inventory),
            kept_scopes: HashSet::new(),
        }
    }

    /// Marks `starts` and what they certainly name. What they might name waits for [`Marker::finish`].
    pub async fn mark(&mut self, starts: impl IntoIterator<Item = Hash>, need: Need) -> Result<()> {
        starts.into_iter().for_each(|hash| self.reach(hash));
        self.read_reached(need).await
    }

    fn reach(&mut self, hash: Hash) {
        for object in self.inventory.catalog().at(self.marked.insert(hash)) {
            if self.can_name_others(object) {
                self.unread.push(object.position);
            }
        }
    }

    async fn read_reached(&mut self, need: Need) -> Result<()> {
        let (store, inventory) = (self.store, self.inventory);
        while !self.unread.is_empty() {
            // In a fixed order, so that a simulation replays.
            self.unread.sort_unstable();
            let read = |position| read(store, inventory, inventory.catalog().get(position));
            let mut results = stream::iter(std::mem::take(&mut self.unread)).map(read).buffered(store.read_overlap());
            while let Some((key, names)) = results.next().await {
                match names {
                    Ok(names) => self.take_in(&key, names, need)?,
                    Err(error) if error.kind() == ErrorKind::Refused && need == Need::Possible => {
                        self.keep_scope_of(&key, &error.to_string());
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Notes objects that may be needed.
    pub fn guess(&mut self, hashes: impl IntoIterator<Item = Hash>) {
        for hash in hashes.into_iter().filter(|&hash| self.inventory.is_stored(hash)) {
            self.guessed.insert(hash);
        }
    }

    /// Notes what may be in use without any Ref leading to it: anchor indexes, federations, and unknown objects.
    pub async fn guess_from_outside(&mut self) -> Result<()> {
        let inventory = self.inventory;
        for object in inventory.objects() {
            if matches!(object.role(), Role::AnchorIndex | Role::Unknown) {
                self.guessed.insert(object.hash());
            }
        }
        for listed in inventory.federation_refs() {
            let named = scan::hashes_in_object(self.store, listed, |hash| inventory.is_stored(hash)).await?;
            if named.is_empty() {
                self.keep_scope_of(&listed.key, "no hash of a stored object was found in it");
            }
            self.guess(named);
        }
        Ok(())
    }

    pub fn marked(&self) -> &Marks<'a> {
        &self.marked
    }

    /// Follows the guesses, and returns all that is marked so far.
    pub async fn finish(&mut self) -> Result<Marks<'a>> {
        loop {
            let guessed = std::mem::replace(&mut self.guessed, Marks::new(self.inventory));
            guessed.objects().for_each(|object| self.reach(object.hash()));
            if self.unread.is_empty() {
                return Ok(self.marked.clone());
            }
            self.read_reached(Need::Possible).await?;
        }
    }

    fn can_name_others(&self, object: Object) -> bool {
        match object.role() {
            Role::Leaf | Role::Outboard => false,
            // A bucket can refer to a VectorStorage instead of holding its records. Without one, that saves a request.
            Role::Bucket => self.fields_with_vectors.contains(object.directory_start()),
            _ => true,
        }
    }

    /// Reaches the objects that the one at `key` certainly names.
    fn take_in(&mut self, key: &Key, names: Names, need: Need) -> Result<()> {
        for (hash, named_key) in names.required {
            if need == Need::Current && !self.inventory.is_stored(hash) {
                return Err(match named_key {
                    Some(named_key) => Error::missing(named_key),
                    None => Error::damaged(key, format!("it names {hash}, which is missing")),
                });
            }
            self.reach(hash);
        }
        names.optional.into_iter().for_each(|hash| self.reach(hash));
        self.guess(names.guessed);
        if names.is_incomplete {
            self.keep_scope_of(key, "its layout is not known");
        }
        Ok(())
    }

    fn keep_scope_of(&mut self, key: &Key, cause: &str) {
        let scope = Scope::of(key);
        if self.kept_scopes.insert(scope.clone()) {
            tracing::warn!(object = %key, cause, "keeping all that an object could name");
            for other in self.inventory.objects().filter(|other| scope.contains(&other.key())) {
                self.guessed.insert(other.hash());
            }
        }
    }
}

async fn read(store: &Store, inventory: &Inventory, object: Object<'_>) -> (Key, Result<Names>) {
    (object.key(), names_in(store, inventory, object).await)
}

async fn names_in(store: &Store, inventory: &Inventory, object: Object<'_>) -> Result<Names> {
    let (role, listed) = (object.role(), &object.listed());
    if role == Role::Bucket && object.is_in_trash() {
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
    Ok(Names::of(role, &inventory.read(store, &listed.key, object.hash()).await?))
}
