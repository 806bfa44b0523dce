//! The DreamDB format, as its SDK 0.0.16 reads and writes it. `docs/dreamdb.md` describes the behaviour.
//!
//! Imports run down this list:
//! - `format` and `dataset` implement the traits, with `source_lineage`;
//! - `survey`, `merge`, `publish`, `verify` and `gc` are the front that every format has, beside `settings`;
//! - `upkeep`, `lineage`, `letting_go` and `branches` decide what else is to be done, and what must be left alone;
//! - `rewrite` sorts and merges records, for merges and upkeep alike;
//! - `edit` is what a merge hands to a publish, and `version` is a dataset at one commit;
//! - `codec` has the bytes.

mod branches;
mod codec;
mod dataset;
pub mod demo;
mod edit;
mod format;
#[cfg(feature = "testing")]
pub mod fuzzing;
mod gc;
mod letting_go;
mod lineage;
mod merge;
mod publish;
mod rewrite;
#[cfg(test)]
mod scratch_store;
mod settings;
mod source_lineage;
mod survey;
mod upkeep;
mod verify;
mod version;

pub use format::DreamDb;
