//! The segments that a fold reads, and the digest by which they are known.
//!
//! A database has no identity but its content. One that is restored from a backup or made anew reaches the same version
//! number and the same segment ids, even the same sizes, with other records.

use compactd_storage::{Result, TaskIo, json};

use crate::codec::manifest::{Descriptor, Kind, Level, Manifest};
use crate::codec::segment::Segment;
use crate::verify;

/// Covers all that decides the result of a fold: the tombstones, and each segment's place, shard and bytes.
pub struct Digest(blake3::Hasher);

impl Digest {
    pub fn new(manifest: &Manifest) -> Result<Digest> {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&json::encode(&(&manifest.tombstoned_node_ids, &manifest.tombstoned_edge_keys))?);
        Ok(Digest(hasher))
    }

    /// Segments have to come in the order of [`Manifest::segments`].
    async fn read_segment(&mut self, io: &TaskIo, descriptor: &Descriptor) -> Result<Vec<u8>> {
        let key = descriptor.key()?;
        let bytes = verify::read_segment(io, &key, descriptor).await?;
        self.0.update(format!("{key} {}\n", bytes.len()).as_bytes()).update(&bytes);
        Ok(bytes)
    }

    pub fn finish(&self) -> String {
        self.0.finalize().to_string()
    }

    /// Reads every segment of a version, one at a time.
    pub async fn of_version(io: &TaskIo, manifest: &Manifest) -> Result<String> {
        let mut digest = Digest::new(manifest)?;
        for descriptor in manifest.segments() {
            digest.read_segment(io, descriptor).await?;
        }
        Ok(digest.finish())
    }
}

/// All segments of one kind, in order of precedence.
pub struct Inputs<'a>(Vec<(Level, &'a Descriptor, Vec<u8>)>);

/// A segment that has passed its check.
pub struct Input<'a> {
    pub shard_id: u16,
    pub segment: Segment<'a>,
}

impl<'a> Inputs<'a> {
    pub async fn read(io: &TaskIo, manifest: &'a Manifest, kind: Kind, digest: &mut Digest) -> Result<Inputs<'a>> {
        let mut inputs = Vec::new();
        for (level, descriptor) in manifest.by_precedence(kind) {
            inputs.push((level, descriptor, digest.read_segment(io, descriptor).await?));
        }
        Ok(Inputs(inputs))
    }

    /// Refuses a segment that the server misreads, because a fold of it would change the server's answers.
    pub fn check(&self) -> Result<Vec<Input<'_>>> {
        let mut checked = Vec::new();
        for (level, descriptor, bytes) in &self.0 {
            let segment = verify::check_segment(&descriptor.key()?, descriptor, *level, bytes)?;
            checked.push(Input { shard_id: descriptor.shard_id, segment });
        }
        Ok(checked)
    }
}
