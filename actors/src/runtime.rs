//! What the pipeline takes from the world around it.

use std::sync::Arc;

use compactd_storage::{Clock, Entropy, Owner, Throttles};

use crate::executor::Executor;
use crate::pressure::Sensor;
use crate::status::StatusRegistry;

/// A simulation passes its own of each.
#[derive(Clone)]
pub struct Runtime {
    /// Where calls into a format run.
    pub executor: Executor,
    /// The wall clock.
    pub clock: Arc<dyn Clock>,
    /// The random source.
    pub entropy: Entropy,
    /// Where the actors show what they do.
    pub status: StatusRegistry,
    /// Measures the machine's load.
    pub sensor: Arc<dyn Sensor>,
    /// The rate limits. The worker pool sets them, and samples and collectors keep to them too.
    pub throttles: Arc<Throttles>,
    /// The name under which leases are taken.
    pub owner: Owner,
}

/// Takes the answer to a request. Whoever asked may be gone by then, and the answer is then dropped.
pub type Reply<T> = Box<dyn FnOnce(T) + Send>;
