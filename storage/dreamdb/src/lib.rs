//! The DreamDB format, as its SDK 0.0.16 reads and writes it. `docs/dreamdb.md` describes the behaviour.

mod branches;
mod bucket;
mod cbor;
mod change;
mod commit;
mod dataset;
#[doc(hidden)]
pub mod decoders;
mod execute;
mod format;
mod gc;
mod graph;
mod hash;
mod limits;
mod manifest;
mod mirror;
mod objects;
mod outboard;
mod pages;
mod patch;
mod proof;
mod publish;
mod refs;
mod revision;
pub mod sample;
mod scalar;
mod snapshot;
mod spatial;
mod survey;
mod swap;
mod tombstones;
mod upkeep;
mod vector;
mod verify;

pub use format::DreamDb;
