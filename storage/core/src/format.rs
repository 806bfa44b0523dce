//! The contract between the pipeline and a storage format.
//!
//! Calls may block on a local disk or on hashing, so the pipeline runs them off the async threads.

use std::sync::Arc;

use async_trait::async_trait;

use crate::{
    Commit, Edit, Error, Garbage, GarbageObject, Key, Lineage, LineageCut, OpenOptions, Published, Result, RowCount,
    Search, SettingsSchema, Store, Survey, Task, TaskIo, UpkeepKind, Verification,
};

/// One storage format: it finds and opens its datasets in a store, and collects that store's garbage.
#[async_trait]
pub trait Format: Send + Sync {
    /// The format's name, and the keys that it owns.
    fn schema(&self) -> SettingsSchema;

    /// The name that `status` and the logs show.
    fn name(&self) -> &'static str {
        self.schema().format
    }

    /// The datasets of this format in `store`, by Ref name; none if the store holds something else.
    async fn refs(&self, store: &Store) -> Result<Vec<String>>;

    /// Whether a Ref is meant to stay as it is, like a snapshot. A pattern never selects one.
    fn is_frozen(&self, _ref_name: &str) -> bool {
        false
    }

    /// The dataset named by `options.ref_name`, or `None` if there is no such dataset of this format.
    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>>;

    /// Whether the format keeps a history that [`crate::Retention::trims_history`] applies to.
    fn can_trim_history(&self) -> bool {
        false
    }

    /// What no dataset in the store needs any more. Changes nothing.
    async fn find_garbage(&self, store: &Store, search: Search<'_>) -> Result<Garbage>;

    /// Whether an object of this name can be garbage that goes through the trash.
    fn may_trash(&self, key: &Key) -> bool;

    /// Text that changes with every commit in the store. It costs a request or two, however many datasets there are.
    async fn change_mark(&self, store: &Store) -> Result<String>;

    /// Deletes some of it, or fails with `Conflict` if the finding may be out of date.
    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[GarbageObject]) -> Result<()>;
}

/// What one pointer commits.
#[async_trait]
pub trait Dataset: Send + Sync {
    /// The [`Format::name`] of the format that opened it.
    fn format(&self) -> &'static str;

    /// Where its objects lie. Other datasets may share the store.
    fn store(&self) -> &Store;

    /// Clears away what a crashed compactd has left. Commands that only read never call it.
    async fn recover(&self) -> Result<()> {
        Ok(())
    }

    /// Removes locks of a dead compactd that stop the format's own writers. It precedes every survey of the pipeline,
    /// so it must cost a remote store nothing.
    async fn clear_dead_locks(&self) -> Result<()> {
        Ok(())
    }

    /// The current version. While it is unchanged, this costs a request or two and returns the same `Arc`.
    async fn survey(&self) -> Result<Arc<Survey>>;

    /// Checks the task's inputs and writes its outputs through `io`. Nothing is visible until a publish.
    async fn execute(&self, task: &Task, io: &TaskIo) -> Result<Edit>;

    /// The identity of the input of `task` that the stored `object` belongs to, if the task's other inputs could be
    /// merged without that one.
    fn input_named(&self, _task: &Task, _object: &str) -> Option<u64> {
        None
    }

    /// Decodes the stored outputs of an edit with the code of [`Dataset::verify`], and counts their rows.
    /// The pipeline calls it for each edit whose outputs were not checked in that way as they streamed out.
    async fn check_outputs(&self, edit: &Edit, io: &TaskIo) -> Result<RowCount>;

    /// One attempt to commit edits atomically. Only metadata is read and written, and what is written is checked
    /// with the code of [`Dataset::verify`] before the pointer moves.
    ///
    /// `Conflict` means that nothing was committed. After `Unavailable` the outcome can be unknown: the caller
    /// repeats the call with the same edits, and the format reports the earlier attempt if that landed.
    async fn publish(&self, commit: Commit<'_>) -> Result<Published>;

    /// How full the lineage is at this moment, if [`Dataset::cut_lineage`] may cut it. This is asked far more
    /// often than a survey is taken, and costs one request while nobody commits. Only `used` and `limit` are filled in.
    async fn lineage(&self) -> Result<Option<Lineage>> {
        Ok(None)
    }

    /// The pointer without whose moving [`Dataset::lineage`] stays the same.
    fn lineage_pointer(&self) -> Option<Key> {
        None
    }

    /// One attempt to commit the current data with as short a lineage as is safe. It rewrites no data.
    async fn cut_lineage(&self) -> Result<LineageCut> {
        Err(Error::usage("this format keeps no lineage"))
    }

    /// Tells the format that these edits will not be published, so that it may remove their outputs.
    async fn discard(&self, _edits: &[Edit]) {}

    /// Reads everything that the current version refers to and checks it.
    async fn verify(&self, io: &TaskIo) -> Result<Verification>;

    /// The upkeep that this dataset can have.
    fn upkeep_kinds(&self) -> &'static [UpkeepKind] {
        &[]
    }

    /// For upkeep that removes data: the places that may hold that data all the same. `None` for other upkeep.
    async fn left_behind_by(&self, _kind: UpkeepKind) -> Result<Option<Vec<String>>> {
        Ok(None)
    }
}
