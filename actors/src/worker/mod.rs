//! Running tasks: the pool hands out permits, and a worker runs one assignment under each.

mod actor;
mod pool;

pub use actor::Outcome;
pub use pool::{Assignment, Permit, PoolMessage, WorkerPool};
