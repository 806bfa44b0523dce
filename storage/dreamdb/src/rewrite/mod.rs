//! Sorting and merging records into new buckets, in memory that does not grow with a cell.

mod buckets;
mod cells;
mod gather;
mod sorter;
mod tournament;

pub use buckets::merge;
pub use cells::CellSorter;
pub use sorter::Sorter;

/// How many inputs a merge may have open on a disk.
const MAX_OPEN_FILES: u64 = 128;
