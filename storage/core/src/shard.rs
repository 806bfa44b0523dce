//! Which shard a group belongs to.

use std::num::NonZeroU64;

/// The first eight bytes of BLAKE3 of the group's key, as a little-endian number, modulo `shards`.
/// Workers of different releases share jobs, so this never changes.
pub fn shard_of(group_key: &str, shards: NonZeroU64) -> u64 {
    let hash = blake3::hash(group_key.as_bytes());
    hash.as_bytes().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes)) % shards
}
