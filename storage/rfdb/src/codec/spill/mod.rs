//! Holds and sorts more bytes than fit in memory. Nothing here knows of RFDB.

mod sorted;
mod sorter;
mod tape;

pub use sorted::{Item, Sorted};
pub use sorter::Sorter;
pub use tape::{Block, Scratch, Tape};
