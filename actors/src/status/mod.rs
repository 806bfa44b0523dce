//! What the pipeline shows of itself. The actors write it, and never read it to decide anything.

mod condition;
mod durations;
mod metrics;
mod pressure;
mod registry;
mod report;
mod series;
mod store;
mod summary;

pub use condition::{Condition, Deferral, FailureKind, Stage};
pub use pressure::{CgroupMemory, PressureSample, Signal};
pub use registry::{
    DatasetEntry, DatasetStatus, PublishRecord, Registration, RunningMerge, StatusRegistry, StoreRegistration,
};
pub use report::Report;
pub use store::StoreStatus;
pub use summary::FieldSummary;
