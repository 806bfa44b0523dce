//! Settings from a TOML file, `COMPACTD_…` variables and flags, checked before anything runs.
//!
//! The keys that belong to a format are checked through its schema, and passed on as text.

mod dataset;
mod policy;
mod section;
mod settings;
mod sources;

pub use dataset::{DatasetConfig, IdleKey};
pub use settings::{Config, LogFormat};
pub use sources::Sources;
