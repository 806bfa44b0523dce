//! The RFDB format, as `rfdb-server` 0.4 reads and writes it. `docs/rfdb.md` describes the behaviour.

mod codec;
mod dataset;
mod format;
#[cfg(feature = "testing")]
pub mod fuzzing;
mod gc;
mod merge;
mod planted;
mod publish;
mod settings;
mod stamp;
mod survey;
mod verify;

pub use format::Rfdb;
