//! Keeps branches mergeable: `relatives` finds the Refs that share history with ours, and `holds` says what we must
//! leave alone for their sake.

mod holds;
mod relatives;

pub use holds::Holds;
pub use relatives::Relatives;
