//! One listing of a store: its Refs, and its objects by the hash in their names.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use compactd_storage::{Error, ErrorKind, Key, Listed, Result, Store, Trash};

use super::catalog::{Catalog, Object};
use super::kinds::{self, Role};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::manifest::Manifest;
use crate::codec::objects::{Address, NewObject};
use crate::version::refs::{self, Ref};

/// On a disk, the first move of a Ref leaves a file here for good.
const LOCKS: &str = ".dreamdb-cas-locks/";
/// Refs of another kind, whose content we do not know.
const FEDERATION_REFS: &str = "federation-refs/";
/// Where the objects are that matter although their name is no hash.
const NAMED_DIRECTORIES: [&str; 4] = ["refs/", LOCKS, FEDERATION_REFS, kinds::NOTES];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RefKind {
    /// A dataset or a branch: the store does not tell them apart.
    Branch,
    /// A snapshot, a tag, or a name that the SDK cannot write to.
    Frozen,
    /// A `publish_to` Ref.
    Mirror,
}

/// A Ref.
pub struct Root {
    pub name: String,
    pub kind: RefKind,
    pub tip: Hash,
    /// When it was made or last moved.
    pub moved_at: Duration,
}

/// What is kept of a listing.
#[derive(Default)]
struct Listing {
    catalog: Catalog,
    /// What is in the [`NAMED_DIRECTORIES`].
    named: Vec<Listed>,
    bytes: u64,
}

impl Listing {
    fn add(&mut self, listed: Listed) {
        self.bytes += listed.bytes;
        self.catalog.add(&listed, false);
        if NAMED_DIRECTORIES.iter().any(|directory| listed.key.as_str().starts_with(directory)) {
            self.named.push(listed);
        }
    }
}

pub struct Inventory {
    /// In the order of their names.
    pub roots: Vec<Root>,
    /// When a Ref was last made, moved or deleted. Only a disk shows a deletion, in the time of a directory.
    pub refs_changed_at: Option<Duration>,
    listing: Listing,
    trash: Trash,
    /// Manifests that count as stored, although they are only planned.
    unwritten: HashMap<Hash, Bytes>,
}

/// The state of the Refs, as text that can be compared.
pub fn witness<'a>(tips: impl Iterator<Item = (&'a str, Hash)>) -> String {
    format!("{:?}", tips.collect::<Vec<_>>())
}

impl Inventory {
    pub async fn take(store: &Store, trash: &Trash) -> Result<Inventory> {
        let tips = refs::roots(store).await?;
        let refs_changed_at = store.directory().map(|root| newest_directory(&root.join("refs"))).transpose()?;
        let mut listing = store.gather_all(kinds::is_own_directory, Listing::add).await?;
        listing.named.sort_by(|left, right| left.key.cmp(&right.key));
        for entry in trash.entries() {
            let listed = Listed { key: entry.original, bytes: entry.bytes, modified: Duration::ZERO, tag: 0 };
            listing.catalog.add(&listed, true);
        }
        listing.catalog.sort();
        let mut inventory =
            Inventory { roots: Vec::new(), refs_changed_at, listing, trash: trash.clone(), unwritten: HashMap::new() };
        for (name, tip) in tips {
            if inventory.manifest(tip).is_none() {
                return Err(
                    Address::manifest(tip).damaged(format!("the Ref `{name}` names it, but the object is missing"))
                );
            }
            let stored = inventory.find(&format!("refs/{name}"));
            let moved_at =
                stored.ok_or_else(|| Error::conflict(format!("the Ref `{name}` was deleted meanwhile")))?.modified;
            let kind = if refs::is_frozen(&name) || Ref::new(store, &name).is_err() {
                RefKind::Frozen
            } else if is_mirror(store, tip, &name).await? {
                RefKind::Mirror
            } else {
                RefKind::Branch
            };
            inventory.roots.push(Root { name, kind, tip, moved_at });
        }
        Ok(inventory)
    }

    fn find(&self, key: &str) -> Option<&Listed> {
        let named = &self.listing.named;
        named.get(named.binary_search_by(|listed| listed.key.as_str().cmp(key)).ok()?)
    }

    pub fn witness(&self) -> String {
        witness(self.roots.iter().map(|root| (root.name.as_str(), root.tip)))
    }

    pub fn tips(&self) -> Vec<Hash> {
        self.roots.iter().map(|root| root.tip).collect()
    }

    /// The size of all that was listed, the trash included.
    pub fn bytes(&self) -> u64 {
        self.listing.bytes
    }

    /// What is in one of the [`NAMED_DIRECTORIES`], in key order.
    fn below(&self, directory: &str) -> Vec<&Listed> {
        self.listing.named.iter().filter(|listed| listed.key.as_str().starts_with(directory)).collect()
    }

    pub fn federation_refs(&self) -> Vec<&Listed> {
        self.below(FEDERATION_REFS)
    }

    /// In key order.
    pub fn notes(&self) -> Vec<&Listed> {
        self.below(kinds::NOTES)
    }

    /// Everything whose name is a hash. What is in the trash counts as stored, under its original name.
    pub fn catalog(&self) -> &Catalog {
        &self.listing.catalog
    }

    /// The same without the trash.
    pub fn objects(&self) -> impl Iterator<Item = Object<'_>> {
        self.catalog().all().filter(|object| !object.is_in_trash())
    }

    pub fn manifests(&self) -> impl Iterator<Item = (Hash, Listed)> {
        self.objects().filter(|object| object.role() == Role::Manifest).map(|object| (object.hash(), object.listed()))
    }

    /// Those in the trash too.
    pub fn stored_manifests(&self) -> impl Iterator<Item = Hash> {
        self.catalog().all().filter(|object| object.role() == Role::Manifest).map(Object::hash)
    }

    /// Every key that ends in `hash`, an outboard's and those in the trash included.
    fn copies(&self, hash: Hash) -> impl Iterator<Item = Object<'_>> {
        self.catalog().at(self.catalog().positions_of(hash))
    }

    fn is_in_trash(&self, hash: Hash, key: &Key) -> bool {
        self.copies(hash).any(|object| object.is_in_trash() && object.key() == *key)
    }

    pub fn is_stored(&self, hash: Hash) -> bool {
        self.copies(hash).any(|object| object.role() != Role::Outboard)
    }

    pub fn manifest(&self, hash: Hash) -> Option<Object<'_>> {
        self.copies(hash).find(|object| object.role() == Role::Manifest)
    }

    /// Fetches a metadata object and checks its hash.
    pub async fn read(&self, store: &Store, key: &Key, hash: Hash) -> Result<Bytes> {
        match self.unwritten.get(&hash) {
            Some(bytes) => Ok(bytes.clone()),
            None if self.is_in_trash(hash, key) => {
                read_through(store, &self.trash, &Address { key: key.clone(), hash }).await
            }
            None => Address { key: key.clone(), hash }.read(store).await,
        }
    }

    fn lock_files(&self) -> impl Iterator<Item = &str> {
        self.listing.named.iter().filter_map(|listed| listed.key.as_str().strip_prefix(LOCKS))
    }

    /// Whether the store shows that a Ref has moved since it was made. Only a disk does.
    pub fn is_known_to_have_moved(&self, root: &Root) -> bool {
        let own = lock_file(root);
        self.lock_files().any(|file| file == own)
    }

    /// Whether the store shows that a Ref was written to and later deleted. Only a disk does.
    pub fn shows_deleted_branch(&self) -> bool {
        let in_use: HashSet<String> = self.roots.iter().map(lock_file).collect();
        self.lock_files().any(|file| !in_use.contains(file))
    }

    /// From now on, describes the store as it will be once the Ref `name` has moved to `manifest`.
    pub fn assume_moved(&mut self, name: &str, manifest: &NewObject, now: Duration) {
        let Address { key, hash } = manifest.address.clone();
        if self.manifest(hash).is_none() {
            let listed = Listed { key, bytes: manifest.bytes.len() as u64, modified: now, tag: 0 };
            self.listing.bytes += listed.bytes;
            self.listing.catalog.insert(&listed);
            self.unwritten.insert(hash, manifest.bytes.clone().into());
        }
        for root in self.roots.iter_mut().filter(|root| root.name == name) {
            root.tip = hash;
            root.moved_at = now;
        }
    }
}

/// A metadata object from the store or its trash, with its hash checked.
pub async fn read_through(store: &Store, trash: &Trash, address: &Address) -> Result<Bytes> {
    let bytes = trash.read_through(store, &address.key, limits::METADATA_BYTES).await?;
    address.check(Hash::of(&bytes)).map(|()| bytes)
}

fn lock_file(root: &Root) -> String {
    format!("{}.lock", Hash::of(format!("refs/{}", root.name).as_bytes()))
}

/// Whether `manifest` is one that we wrote for the `publish_to` Ref `name`. Marking deals with one that is unreadable.
pub async fn is_mirror(store: &Store, manifest: Hash, name: &str) -> Result<bool> {
    match Manifest::load(store, manifest).await {
        Ok(manifest) => Ok(manifest.mirrored(name).is_some()),
        Err(error) if error.kind() == ErrorKind::Refused => Ok(false),
        Err(error) => Err(error),
    }
}

/// The latest modification time of `directory` and the directories below it.
fn newest_directory(directory: &Path) -> Result<Duration> {
    let failed = |cause: std::io::Error| Error::io("look at", directory.display(), cause);
    let modified = directory.metadata().and_then(|metadata| metadata.modified()).map_err(failed)?;
    let mut newest = modified.duration_since(UNIX_EPOCH).unwrap_or_default();
    for entry in directory.read_dir().map_err(failed)? {
        let entry = entry.map_err(failed)?;
        if entry.file_type().map_err(failed)?.is_dir() {
            newest = newest.max(newest_directory(&entry.path())?);
        }
    }
    Ok(newest)
}
