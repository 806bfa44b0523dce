//! Versions of a dataset: the Refs that point at them, and one version with its Tracks loaded.

pub mod mirror;
pub mod refs;
pub mod snapshot;
pub mod swap;
