//! What the pipeline shows of itself. The actors write it, and never read it to decide anything.

mod condition;
mod durations;
mod metrics;
mod registry;
mod report;
mod series;
mod summary;

pub use condition::{Condition, Deferral, FailureKind, Stage};
pub use registry::{
    DatasetEntry, DatasetStatus, PressureSample, PublishRecord, Registration, RunningMerge, StatusRegistry,
};
pub use report::Report;
pub use summary::FieldSummary;
