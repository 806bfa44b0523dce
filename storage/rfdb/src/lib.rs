//! The RFDB format, as `rfdb-server` 0.4 reads and writes it. `docs/rfdb.md` describes the behaviour.

mod codec;
mod dataset;
mod format;
#[cfg(any(test, feature = "testing"))]
pub mod fuzzing;
mod gc;
mod merge;
mod planted;
mod publish;
mod settings;
mod survey;
#[cfg(test)]
mod test_store;
mod verify;

pub use format::Rfdb;
