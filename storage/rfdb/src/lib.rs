//! The RFDB format, as `rfdb-server` 0.4 reads and writes it. `docs/rfdb.md` describes the behaviour.

mod commit;
mod dataset;
mod fold;
mod gc;
mod inputs;
mod manifest;
mod next_version;
mod planted;
mod publish;
mod segment;
mod stamp;
mod survey;
mod verify;
mod winners;

pub use dataset::Rfdb;
#[doc(hidden)]
pub use segment::decode_for_fuzzing;
