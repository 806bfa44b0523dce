//! A seeded simulation of the whole actor pipeline on virtual time: two daemons, a writer and a reader share one
//! store that fails in every way that a real one can. The same seed always gives the same run.

pub mod faulty_store;
mod planted;
pub mod process;
pub mod scenario;
pub mod subject;
pub mod world;
