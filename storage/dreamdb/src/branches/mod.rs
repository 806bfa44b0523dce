//! Keeps branches mergeable: `census` knows a store's Refs, `relatives` finds those that share history with ours, and
//! `holds` says what we must leave alone for their sake.

mod census;
mod holds;
mod kept;
mod relatives;

pub use holds::Holds;
pub use kept::Freshness;
pub use relatives::{Kinship, Relatives};
