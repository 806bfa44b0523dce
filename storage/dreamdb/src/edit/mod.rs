//! What a finished task asks a publish to do.

pub mod patch;
pub mod revision;
