//! Sorting and merging records into new buckets, in memory that does not grow with a cell.

mod buckets;
mod sorter;
mod tournament;

pub use buckets::merge;
pub use sorter::{Sink, Sorter};
