//! The digest by which the inputs of a fold are known.
//!
//! A database has no identity but its content. One that is restored from a backup or made anew reaches the same version
//! number and the same segment ids, even the same sizes, with other records.

use compactd_storage::{Key, Result, Store, TaskIo, json};

use crate::codec::manifest::{Descriptor, Manifest};
use crate::codec::segment::Source;
use crate::codec::stamp::Stamp;

/// Covers all that decides the result of a fold: the tombstones, and each segment's place, shard and bytes.
pub struct Digest {
    hasher: blake3::Hasher,
    stamps: Vec<(Key, Stamp)>,
}

/// A digest, with the stamps that the segments had before they were read. While those stay, it need not be taken again.
#[derive(Clone)]
pub struct Digested {
    pub digest: String,
    tombstones: blake3::Hash,
    stamps: Vec<(Key, Stamp)>,
}

fn tombstones(manifest: &Manifest) -> Result<Vec<u8>> {
    json::encode(&(&manifest.tombstoned_node_ids, &manifest.tombstoned_edge_keys))
}

impl Digest {
    pub fn new(manifest: &Manifest) -> Result<Digest> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&tombstones(manifest)?);
        Ok(Digest { hasher, stamps: Vec::new() })
    }

    /// Opens a segment as [`Source::open`] does. Segments have to come in the order of [`Manifest::segments`].
    pub async fn add(&mut self, io: &TaskIo, descriptor: &Descriptor, memory: usize) -> Result<(Source, Stamp)> {
        let key = descriptor.key()?;
        self.hasher.update(format!("{key} {}\n", descriptor.byte_size).as_bytes());
        let (source, stamp) = Source::open(io, key.clone(), descriptor.byte_size, memory).await?;
        source.hash_into(&mut self.hasher).await?;
        self.stamps.push((key, stamp));
        Ok((source, stamp))
    }

    pub fn finish(self, manifest: &Manifest) -> Result<Digested> {
        let tombstones = blake3::hash(&tombstones(manifest)?);
        Ok(Digested { digest: self.hasher.finalize().to_string(), tombstones, stamps: self.stamps })
    }

    /// Reads every segment of a version.
    pub async fn of_version(io: &TaskIo, manifest: &Manifest) -> Result<String> {
        let mut digest = Digest::new(manifest)?;
        for descriptor in manifest.segments() {
            digest.add(io, descriptor, 0).await?;
        }
        Ok(digest.finish(manifest)?.digest)
    }
}

impl Digested {
    /// Whether `current` has the same tombstones and the very same files, untouched since before they were read.
    pub async fn still_holds(&self, store: &Store, current: &Manifest) -> Result<bool> {
        let mut stamps = Vec::new();
        for descriptor in current.segments() {
            let key = descriptor.key()?;
            let (_, stamp) = Stamp::open(store, &key)?;
            stamps.push((key, stamp));
        }
        Ok(stamps == self.stamps && blake3::hash(&tombstones(current)?) == self.tombstones)
    }
}
