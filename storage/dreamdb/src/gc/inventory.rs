//! One listing of a store: its Refs, and its objects by the hash in their names.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use compactd_storage::{Error, ErrorKind, Key, Listed, Result, Store, Trash};

use super::kinds::{self, Role};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::manifest::Manifest;
use crate::codec::objects::{Address, NewObject};
use crate::version::refs::{self, Ref};

/// On a disk, the first move of a Ref leaves a file here for good.
const LOCKS: &str = ".dreamdb-cas-locks/";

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

pub struct Inventory {
    /// In the order of their names.
    pub roots: Vec<Root>,
    /// When a Ref was last made, moved or deleted. Only a disk shows a deletion, in the time of a directory.
    pub refs_changed_at: Option<Duration>,
    listing: Vec<Listed>,
    positions: HashMap<Hash, Vec<usize>>,
    /// What is in the trash, under its original name. It counts as stored, but is not part of the listing.
    trashed: HashMap<Hash, Vec<Listed>>,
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
        let listing = store.list_all(kinds::is_own_directory).await?;
        let mut positions: HashMap<Hash, Vec<usize>> = HashMap::new();
        for (position, listed) in listing.iter().enumerate() {
            if let Some(hash) = Hash::from_text(listed.key.file_name()) {
                positions.entry(hash).or_default().push(position);
            }
        }
        let mut trashed: HashMap<Hash, Vec<Listed>> = HashMap::new();
        for entry in trash.entries() {
            let is_back = listing.binary_search_by(|listed| listed.key.cmp(&entry.original)).is_ok();
            if let Some(hash) = Hash::from_text(entry.original.file_name()).filter(|_| !is_back) {
                let listed =
                    Listed { key: entry.original.clone(), bytes: entry.bytes, modified: Duration::ZERO, tag: 0 };
                trashed.entry(hash).or_default().push(listed);
            }
        }
        let trash = trash.clone();
        let mut inventory = Inventory {
            roots: Vec::new(),
            refs_changed_at,
            listing,
            positions,
            trashed,
            trash,
            unwritten: HashMap::new(),
        };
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

    /// Only until something is assumed, since that leaves the listing out of order.
    fn find(&self, key: &str) -> Option<&Listed> {
        self.listing.get(self.listing.binary_search_by(|listed| listed.key.as_str().cmp(key)).ok()?)
    }

    pub fn witness(&self) -> String {
        witness(self.roots.iter().map(|root| (root.name.as_str(), root.tip)))
    }

    pub fn tips(&self) -> Vec<Hash> {
        self.roots.iter().map(|root| root.tip).collect()
    }

    pub fn listing(&self) -> &[Listed] {
        &self.listing
    }

    /// Everything whose name is a hash.
    pub fn objects(&self) -> impl Iterator<Item = (Hash, &Listed)> {
        self.listing.iter().filter_map(|listed| Some((Hash::from_text(listed.key.file_name())?, listed)))
    }

    pub fn manifests(&self) -> impl Iterator<Item = (Hash, &Listed)> {
        self.objects().filter(|(_, listed)| Role::of(&listed.key) == Role::Manifest)
    }

    pub fn trashed_manifests(&self) -> impl Iterator<Item = Hash> {
        let is_manifest = |copies: &[Listed]| copies.iter().any(|listed| Role::of(&listed.key) == Role::Manifest);
        self.trashed.iter().filter(move |(_, copies)| is_manifest(copies)).map(|(hash, _)| *hash)
    }

    /// Every key that ends in `hash`, an outboard's and those in the trash included.
    pub fn copies(&self, hash: Hash) -> impl Iterator<Item = &Listed> {
        let listed = self.positions.get(&hash).into_iter().flatten().map(|&position| &self.listing[position]);
        listed.chain(self.trashed.get(&hash).into_iter().flatten())
    }

    pub fn is_in_trash(&self, hash: Hash, key: &Key) -> bool {
        self.trashed.get(&hash).is_some_and(|copies| copies.iter().any(|listed| listed.key == *key))
    }

    pub fn is_stored(&self, hash: Hash) -> bool {
        self.copies(hash).any(|listed| Role::of(&listed.key) != Role::Outboard)
    }

    pub fn manifest(&self, hash: Hash) -> Option<&Listed> {
        self.copies(hash).find(|listed| Role::of(&listed.key) == Role::Manifest)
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
        self.listing.iter().filter_map(|listed| listed.key.as_str().strip_prefix(LOCKS))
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
            self.positions.entry(hash).or_default().push(self.listing.len());
            self.listing.push(Listed { key, bytes: manifest.bytes.len() as u64, modified: now, tag: 0 });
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
