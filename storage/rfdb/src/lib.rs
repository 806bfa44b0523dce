//! The RFDB format, as `rfdb-server` 0.4 reads and writes it. `docs/rfdb.md` describes the behaviour.

mod commit;
mod dataset;
mod fold;
mod gc;
mod manifest;
mod segment;
mod segment_writer;
mod survey;

pub use dataset::Rfdb;
#[doc(hidden)]
pub use segment::decode_for_fuzzing;
