//! Vector arithmetic, partitioners and compressors. Keys and codes follow the SDK's to the bit: a vector on a
//! boundary has to land where the SDK's queries look for it.

mod compressor;
mod kmeans;
mod math;
mod partition;

pub use compressor::Compressor;
pub use kmeans::train;
pub use math::{floats, is_direction, quick_dot, unit};
pub use partition::Partitioner;
