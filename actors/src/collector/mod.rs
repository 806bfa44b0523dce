//! The collector of one store. It has two jobs, which run side by side.
//!
//! A *look* checks the latest commits against the trash, and waits for nothing. A *pass* scans the whole store, and with
//! a retention also collects. It yields to the load, and leaves the collecting to the daemon that holds the leases.

mod actor;
mod calls;
mod schedule;

pub use actor::{Collector, CollectorMessage, StoreWork};
