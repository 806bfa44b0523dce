//! Buckets and their rerank vectors: reading, writing and merging, in memory that does not grow with a cell.

mod check;
mod cursor;
mod header;
mod merge;
mod sorter;
mod stream;
mod tournament;
mod writer;

pub use check::{BucketCheck, count_rows};
pub use cursor::{Cursor, Fragments, Records};
pub use header::Headers;
pub use merge::merge;
pub use sorter::{Sink, Sorter};
pub use writer::{BucketWriter, Written};
