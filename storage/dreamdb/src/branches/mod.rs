//! Keeps branches mergeable: `known_refs` knows a store's Refs, `relatives` finds those that share history with ours, and
//! `holds` says what we must leave alone for their sake.

mod holds;
mod kept;
mod known_refs;
mod relatives;

pub use holds::Holds;
pub use kept::Freshness;
pub use relatives::{Kinship, Relatives};
