//! The Tonbo format, as the `tonbo` crate 0.4.0-a2 reads and writes it. `docs/tonbo.md` describes the behaviour.

mod content;
mod dataset;
mod dictionaries;
mod execute;
mod fingerprint;
mod footer;
mod gc;
mod guard;
mod history;
mod keys;
mod log;
mod manifest;
mod merge;
mod own_outputs;
mod parquet_file;
mod publish;
mod reader;
mod record_keys;
mod replacement;
mod rounds;
pub mod sample;
mod survey;
mod table;
mod tip;
mod upgrade;
mod verify;
mod writer;

pub use dataset::Tonbo;
#[doc(hidden)]
pub use manifest::decode_for_fuzzing;
