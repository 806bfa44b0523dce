//! Buckets and their rerank vectors, read and written as streams.

mod check;
mod cursor;
mod header;
mod stream;
mod writer;

pub use check::{BucketCheck, count_rows};
pub use cursor::{Cursor, Fragments, Records, cursor_memory, preferred_step};
pub use header::Headers;
pub use stream::{Extent, Stream};
pub use writer::{BucketWriter, Written};
