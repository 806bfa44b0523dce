//! The bytes of the manifests and the segments. Nothing here knows of surveys, folds or publishes.

pub mod manifest;
pub mod segment;
pub mod spill;
pub mod stamp;
