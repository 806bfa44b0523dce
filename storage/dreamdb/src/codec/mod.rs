//! The bytes of each kind of object. Nothing here knows of surveys, merges or publishes.

pub mod bucket;
pub mod cbor;
pub mod change;
pub mod graph;
pub mod hash;
pub mod hot_shard;
pub mod limits;
pub mod manifest;
pub mod memory;
pub mod objects;
pub mod outboard;
pub mod pages;
pub mod replacement;
pub mod scalar;
pub mod spatial;
pub mod tombstones;
pub mod vector;
