//! Pure planning: fragments in, merges out. No IO, clock or async, and no knowledge of any format.

mod full;
mod model;
mod planner;
mod settings;
mod tiered;

pub use model::{Fragment, Group, Merge, Span};
pub use planner::plan_group;
pub use settings::{Policy, Strategy};
