//! What every format builds on: the format trait, store access and the errors that callers act on.

mod clock;
pub mod document;
mod error;
mod format;
mod garbage;
mod job;
mod job_io;
pub mod json;
mod lease;
mod meter;
mod planted;
mod proof;
mod rows;
mod rules;
mod shard;
mod spool;
mod store;
mod survey;
mod throttle;
mod verification;
mod work;

pub use clock::{Clock, Entropy, SystemClock};
pub use error::{Error, ErrorKind, Result};
pub use format::{Dataset, Format};
pub use garbage::{Garbage, HistoryReport, Preparation, Retention, TrimReport, WaitingTrim, Waste, collect_garbage};
pub use job::{ShardResult, ShardedJob};
pub use job_io::{JobIo, Output, Reader};
pub use lease::{Lease, Owner, Tenure};
pub use meter::Meter;
pub use planted::is_planted;
pub use proof::{check_outputs_exist, prove};
pub use rows::{RowAccount, RowCount};
pub use rules::{DatasetRules, OpenOptions, RetrainShape};
pub use shard::shard_of;
pub use spool::Spool;
pub use store::{Key, Listed, Location, Request, Store, StoreOptions, Swap, SwapLock, Versioned, tally_requests};
pub use survey::{Chore, ChoreKind, Field, Lineage, Reading, Survey, Uncuttable};
pub use throttle::{Throttle, Throttles};
pub use verification::{Problem, Verification};
pub use work::{Commit, Counts, Edit, Published, Refusal, StoredObject, Task};

/// Work that outlives a cancellation for a moment. A process waits for it before it exits.
pub static BACKGROUND: std::sync::LazyLock<tokio_util::task::TaskTracker> = std::sync::LazyLock::new(Default::default);
