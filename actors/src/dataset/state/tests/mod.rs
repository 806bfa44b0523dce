//! The state machine on a table: no store, no clock and no threads.

mod examples;
mod lineage;
mod properties;
mod rig;
