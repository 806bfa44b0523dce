//! Refs: the only mutable objects of a store.

use std::collections::BTreeMap;
use std::time::Duration;

use compactd_storage::{Error, Key, Result, Store, Swap, SwapLock, Versioned};

use crate::codec::cbor::{self, Cbor};
use crate::codec::hash::Hash;

/// A checkpoint tag is a small CBOR map; everything else is one hash.
const REF_BYTES: u64 = 4096;

fn is_valid_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_@-".contains(&byte);
    name.len() <= 256
        && name.split('/').all(|segment| (1..=64).contains(&segment.len()) && segment.bytes().all(is_allowed))
}

pub fn is_tag(name: &str) -> bool {
    name.starts_with("tags/")
}

/// Tags, and snapshots, which only the `@` in their names marks.
pub fn is_frozen(name: &str) -> bool {
    is_tag(name) || name.contains('@')
}

/// Every valid name under `refs/`, snapshots and tags included. The rest are the SDK's temporary files.
pub async fn list(store: &Store) -> Result<Vec<String>> {
    Ok(list_with_marks(store).await?.into_keys().collect())
}

/// What a listing shows of a Ref, and what changes when it moves.
pub type Mark = (Duration, u64);

/// As [`list`], each with its mark.
pub async fn list_with_marks(store: &Store) -> Result<BTreeMap<String, Mark>> {
    let listed = store.list("refs").await?;
    let names = listed.iter().filter_map(|object| Some((object.key.as_str().strip_prefix("refs/")?, object)));
    let valid = names.filter(|(name, _)| is_valid_name(name));
    Ok(valid.map(|(name, object)| (name.to_owned(), (object.modified, object.tag))).collect())
}

/// The Manifest of everything under `refs/`, by name. Whatever cannot be read is an error, since it may keep data alive.
pub async fn roots(store: &Store) -> Result<Vec<(String, Hash)>> {
    let read = |key: Key| async move {
        let bytes = store.get_required(&key, REF_BYTES).await?;
        let tagged = || cbor::decode(&bytes).and_then(|tag| tag.get("manifest", Cbor::address)).ok();
        let manifest = Hash::from_bytes(&bytes)
            .or_else(tagged)
            .ok_or_else(|| Error::damaged(&key, "the Ref does not hold a Manifest's hash"))?;
        Ok((key.as_str()["refs/".len()..].to_owned(), manifest))
    };
    let keys =
        store.list("refs").await?.into_iter().map(|listed| listed.key).filter(|key| !key.file_name().contains(".tmp-"));
    futures::future::try_join_all(keys.map(read)).await
}

/// Where a Ref pointed when it was read.
#[derive(Clone)]
pub struct Tip {
    pub manifest: Hash,
    stored: Versioned,
}

#[derive(Clone)]
pub struct Ref {
    store: Store,
    name: String,
    key: Key,
}

impl Ref {
    pub fn new(store: &Store, name: &str) -> Result<Ref> {
        if !is_valid_name(name) {
            let rule = "a Ref's name has `/`-separated parts of a-z, 0-9, `_`, `@` and `-`";
            return Err(Error::usage(format!("{name:?} is not a valid Ref: {rule}")));
        }
        Ok(Ref { store: store.clone(), name: name.to_owned(), key: Key::new(format!("refs/{name}"))? })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub async fn read(&self) -> Result<Option<Tip>> {
        let Some(stored) = self.store.get(&self.key, REF_BYTES).await? else { return Ok(None) };
        match Hash::from_bytes(&stored.bytes) {
            Some(manifest) => Ok(Some(Tip { manifest, stored })),
            None if is_tag(&self.name) => {
                Err(Error::usage(format!("`{}` is a checkpoint tag, which never changes", self.name)))
            }
            None => Err(Error::damaged(&self.key, "the Ref does not hold a Manifest's hash")),
        }
    }

    pub async fn read_required(&self) -> Result<Tip> {
        self.read().await?.ok_or_else(|| Error::usage(format!("the Ref `{}` does not exist any more", self.name)))
    }

    /// Takes the lock that the SDK's writers take.
    pub async fn lock(&self) -> Result<SwapLock> {
        let name = Hash::of(self.key.as_str().as_bytes());
        self.store.lock(&Key::new(format!(".dreamdb-cas-locks/{name}.lock"))?).await
    }

    pub async fn swap(&self, lock: &SwapLock, expected: Option<&Tip>, manifest: Hash) -> Result<Swap> {
        self.store.swap(lock, &self.key, expected.map(|tip| &tip.stored), &manifest.to_bytes()).await
    }
}
