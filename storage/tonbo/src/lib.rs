//! The Tonbo format, as the `tonbo` crate 0.4.0-a2 reads and writes it. `docs/tonbo.md` describes the behaviour.

mod codec;
mod dataset;
mod edit;
mod format;
#[cfg(feature = "testing")]
pub mod fuzzing;
mod gc;
mod merge;
mod publish;
mod settings;
mod survey;
#[cfg(any(test, feature = "testing"))]
pub mod test_writer;
mod verify;
mod version;

pub use format::Tonbo;
