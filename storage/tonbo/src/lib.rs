//! The Tonbo format, as the `tonbo` crate 0.4.0-a2 reads and writes it. `docs/tonbo.md` describes the behaviour.

mod dataset;
mod execute;
mod footer;
mod gc;
mod guard;
mod keys;
mod log;
mod manifest;
mod merge;
mod own_outputs;
mod publish;
mod reader;
pub mod sample;
mod survey;
mod writer;

pub use dataset::Tonbo;
#[doc(hidden)]
pub use manifest::decode_for_fuzzing;
