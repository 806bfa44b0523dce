//! Settings from a TOML file, `COMPACTD_…` variables and flags, checked before anything runs.

mod policy;
mod section;
mod settings;
mod sources;
pub mod values;

pub use settings::{Config, DatasetConfig, LogFormat};
pub use sources::Sources;

/// The annotated example, which lists every key.
pub const EXAMPLE: &str = include_str!("../compactd.example.toml");
