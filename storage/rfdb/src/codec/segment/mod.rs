//! Segments: the immutable files that hold nodes or edges. They are read and written in a given amount of memory.

mod batch;
mod bloom;
mod check;
mod dictionary;
mod layout;
mod overflow;
mod reader;
mod source;
mod strings;
#[cfg(test)]
mod tests;
mod writer;
mod zone_map;

pub use layout::{Record, RecordKey, first_filter_bits, string_columns};
pub use reader::SegmentReader;
pub use source::Source;
pub use writer::SegmentWriter;
