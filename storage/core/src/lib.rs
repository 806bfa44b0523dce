//! What every format builds on: the format trait, store access and the errors that callers act on.

mod clock;
pub mod document;
mod error;
mod format;
mod garbage;
mod job;
mod job_io;
mod lease;
mod meter;
mod shard;
mod spool;
mod store;
mod survey;
mod throttle;

pub use clock::{Clock, Entropy, SystemClock};
pub use error::{Error, ErrorKind, Result};
pub use format::{
    Commit, Counts, Dataset, DatasetRules, Edit, Format, OpenOptions, Problem, Published, Refusal, RetrainShape,
    StoredObject, Task, Verification,
};
pub use garbage::{Garbage, Retention, Waste, collect_garbage};
pub use job::{ShardResult, ShardedJob};
pub use job_io::{JobIo, Output, Reader};
pub use lease::{Lease, Owner, Tenure};
pub use meter::Meter;
pub use shard::shard_of;
pub use spool::Spool;
pub use store::{Key, Listed, Location, Request, Store, StoreOptions, Swap, SwapLock, Versioned, tally_requests};
pub use survey::{Chore, ChoreKind, Field, Lineage, Reading, Survey, Uncuttable};
pub use throttle::{Throttle, Throttles};

/// Work that outlives a cancellation for a moment. A process waits for it before it exits.
pub static BACKGROUND: std::sync::LazyLock<tokio_util::task::TaskTracker> = std::sync::LazyLock::new(Default::default);
