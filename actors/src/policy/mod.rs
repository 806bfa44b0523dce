//! From a survey to the tasks that are wanted.

mod actor;
mod inputs;
mod plan;

pub use actor::{PlanRequest, PolicyActor, PolicyMessage};
pub use inputs::{GroupId, InputSet, group_id};
pub use plan::{Plan, PlanContext, is_probe, plan};
