//! The pipeline that every command shares: survey, plan, execute, publish. It knows no storage format.
//!
//! The four actors (`supervisor`, `planner`, `worker`, `publisher`) hold messages and lifetimes. The decisions
//! are in plain modules beside them.

mod board;
mod child;
mod crew;
mod cycle;
mod executor;
mod export;
mod lease_keeper;
mod managed;
mod pipeline;
mod planner;
mod planning;
mod pressure;
mod publisher;
mod quarantine;
mod report;
mod sensor;
mod settings;
mod summary;
mod supervisor;
mod surveying;
mod worker;

pub use board::{Board, DatasetBoard, DatasetStatus, Deferral};
pub use executor::Executor;
pub use pipeline::{Pipeline, Runtime};
pub use planning::{Circumstances, Plan, plan};
pub use pressure::{PressureRules, Sample};
pub use report::Report;
pub use sensor::{Sensor, SystemSensor};
pub use settings::{DatasetId, DatasetSpec, Limits, Opener, PlanRules, PublishRules};
pub use summary::FieldSummary;
