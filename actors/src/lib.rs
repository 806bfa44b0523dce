//! The pipeline that every command shares. It knows no storage format.
//!
//! A *survey* shows a dataset's fragments. A *plan* chooses *tasks* from it: merges, or upkeep. A worker takes an
//! *assignment* of one or more tasks, and turns each into an *edit*. A *publish* commits a *batch* of edits.
//!
//! ```text
//! supervisor ─┬─ pressure monitor      samples the machine's load
//!             ├─ dataset, one per Ref  surveys, holds the lease, decides what comes next
//!             │    └─ publisher        edits → one compare-and-swap
//!             ├─ policy                survey → plan
//!             ├─ worker pool           permits, memory, turns between datasets
//!             │    └─ workers          tasks → edits
//!             └─ collector, per store  garbage → trash → gone
//! ```
//!
//! Mailboxes are unbounded, so a dataset sends its next request of a kind only once the last has been answered.

mod backoff;
mod collector;
mod dataset;
mod executor;
mod pipeline;
mod policy;
mod pressure;
mod publisher;
mod runtime;
mod settings;
mod stall_guard;
mod status;
mod supervisor;
mod turns;
mod worker;

pub use executor::Executor;
pub use pipeline::Pipeline;
pub use policy::{Plan, PlanContext, plan};
pub use pressure::{Sensor, SystemSensor, cgroup_memory_limit};
pub use runtime::Runtime;
pub use settings::{
    CollectionOpener, CollectorSpec, DatasetId, DatasetSpec, Limits, Opener, PlanRules, PressureRules, PublishRules,
};
pub use status::{
    Condition, DatasetEntry, DatasetStatus, Deferral, FieldSummary, PressureSample, Report, Stage, StatusRegistry,
    StoreStatus,
};
