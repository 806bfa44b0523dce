//! What every format builds on: the format trait, store access and the errors that callers act on.

mod clock;
mod collection;
pub mod document;
mod error;
mod format;
mod garbage;
mod garbage_list;
mod groups;
mod in_doubt;
pub mod json;
mod key_block;
mod key_map;
mod lease;
mod lineage;
mod meter;
mod open_options;
mod pause;
mod planted;
mod process;
mod proof;
mod rows;
mod settings;
mod shard;
mod sharded_job;
mod spool;
mod store;
mod survey;
mod task_io;
mod throttle;
mod trash;
mod unpublished;
pub mod varint;
mod verification;
mod work;

pub use clock::{Clock, Entropy, SystemClock};
pub use collection::{Collected, Collection, Keep, Scan, Space, Volume};
pub use error::{Error, ErrorKind, Result};
pub use format::{Dataset, Format};
pub use garbage::{
    CommitWatch, Garbage, HistoryReport, Preparation, Retention, Search, SearchMemory, TrimReport, WaitingTrim,
};
pub use garbage_list::{GarbageList, GarbageObject};
pub use groups::{GroupOutline, GroupSource, Groups};
pub use in_doubt::InDoubt;
pub use lease::{Lease, LeaseState, Owner};
pub use lineage::{Lineage, LineageCut, Uncuttable};
pub use meter::Meter;
pub use open_options::{OpenOptions, Purpose, UpkeepRequest};
pub use pause::Pause;
pub use planted::is_planted;
pub use process::raise_open_file_limit;
pub use proof::{check_outputs_exist, prove};
pub use rows::{RowAccount, RowCount};
pub use settings::{BadSetting, RawSettings, SettingsSchema, values};
pub use shard::shard_of;
pub use sharded_job::{ShardResult, ShardedJob};
pub use spool::Spool;
pub use store::{
    Finding, Key, Listed, Location, OpenStores, Request, Store, StoreOptions, Swap, SwapLock, Verdict, Versioned,
    check_store, tally_progress,
};
pub use survey::{AdviceMetric, Field, Reading, Survey, Upkeep, UpkeepKind};
pub use task_io::{Output, Reader, Seekable, TaskIo};
pub use throttle::{Throttle, Throttles};
pub use trash::{Trash, Trashed};
pub use unpublished::UnpublishedNote;
pub use verification::{Problem, Verification};
pub use work::{Commit, Counts, Edit, Published, Refusal, StoredObject, Task};

/// Work that outlives a cancellation for a moment. A process waits for it before it exits.
pub static BACKGROUND: std::sync::LazyLock<tokio_util::task::TaskTracker> = std::sync::LazyLock::new(Default::default);
