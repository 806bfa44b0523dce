//! Pure planning: fragments in, merges out. No IO, clock or async, and no knowledge of any format.
//!
//! No format has to store a fragment's level: it follows from the fragment's size, relative to the smallest in its
//! group. So a strategy behaves the same for appends of a kilobyte and of a gigabyte.

mod bounded;
mod full;
mod leveled;
mod limits;
mod model;
pub mod optimum;
mod planner;
mod ranking;
mod settings;
pub mod simulation;
mod tiered;
mod time_window;

pub use model::{Fragment, Group, Merge, Moment, Span};
pub use planner::{cheapest_merge, plan_group};
pub use ranking::rank;
pub use settings::{Policy, Strategy};
