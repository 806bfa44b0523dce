//! Bounds on what is read from a store, each well above what real datasets hold. `docs/safety.md` lists them.

/// The SDK cannot open a Manifest whose Track list is over 1 MiB; the rest is the registry.
pub const MANIFEST_BYTES: u64 = 16 << 20;
/// A Track, an index page or a model. Old releases never page an index: this is a million inline entries.
pub const METADATA_BYTES: u64 = 128 << 20;
pub const PACK_BYTES: u64 = 1 << 30;
pub const CBOR_DEPTH: usize = 64;
/// A decoded item takes 32 bytes, however short its encoding. Beyond these, an object may hold one item for every
/// four bytes; real indexes have one for every six or more.
pub const CBOR_FREE_ITEMS: usize = 1_000_000;
/// Appends leave chains of one-child pages in a scalar B-tree, so this is far more than a balanced tree needs.
pub const INDEX_HEIGHT: u32 = 128;
pub const INDEX_ENTRIES: u64 = 100_000_000;
pub const DIMENSIONS: u64 = 1 << 20;
