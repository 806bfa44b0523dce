//! A table as it is now: its newest version, and the content of its files.

pub mod content;
pub mod tip;
