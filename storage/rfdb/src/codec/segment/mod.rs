//! Segments: the immutable files that hold nodes or edges.

mod bloom;
mod check;
mod layout;
mod reader;
mod writer;
mod zone_map;

pub use layout::{Record, RecordKey};
pub use reader::{Segment, first_filter_bits};
pub use writer::encode;
