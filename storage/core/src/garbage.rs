//! Objects that nothing refers to any more, as a format reports them, and the rules for what has to stay.

use std::any::Any;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;

use crate::{Error, GarbageList, GarbageObject, Key, Listed, Result, Store, Trash};

/// A commit moves its pointer within this time of writing its version.
const COMMIT_TIME: Duration = Duration::from_secs(60);

/// What a collection must keep, beyond the current versions.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// Ancestors of each pointer that stay readable.
    pub versions: usize,
    /// What was written or replaced at or after this time, since the Unix epoch, stays.
    pub since: Duration,
    /// When the collection began, since the Unix epoch.
    pub now: Duration,
    /// Whether each dataset's history starts afresh, so that the old one can go.
    pub trims_history: bool,
}

impl Retention {
    /// Whether the object was written so lately that it stays even if nothing refers to it.
    pub fn is_recent(&self, listed: &Listed) -> bool {
        self.is_recent_time(listed.modified)
    }

    /// The same for an object that was written at `modified`.
    pub fn is_recent_time(&self, modified: Duration) -> bool {
        modified >= self.since
    }

    /// Whether the pointer may have moved to `version` so lately that the one before it stays. That came after the
    /// version was written, and no later than `committed_by`.
    pub fn is_recent_commit(&self, version: &Listed, committed_by: Duration) -> bool {
        let latest = version.modified + COMMIT_TIME.min(self.now.saturating_sub(self.since));
        committed_by.clamp(version.modified, latest) >= self.since
    }

    /// Whether a version that nothing points at may be that of a commit under way.
    pub fn may_be_under_way(&self, version: &Listed) -> bool {
        self.is_recent(version) && version.modified + COMMIT_TIME >= self.now
    }

    /// Whether anything stays for being recent.
    pub fn keeps_recent(&self) -> bool {
        self.since < self.now
    }

    /// Whether a pointer has recently moved to a version that existed before, as in a rollback. The version's own
    /// age then says nothing about when the previous one was left.
    pub fn is_recent_jump(&self, moved_at: Duration, version_written_at: Duration) -> bool {
        moved_at >= self.since && (version_written_at < self.since || moved_at > version_written_at + COMMIT_TIME)
    }
}

/// What a format is given to look for garbage.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    /// What has to stay.
    pub retention: Retention,
    /// What is in it counts as stored wherever a version names it, and is never garbage again.
    pub trash: &'a Trash,
    /// For the format to keep what it has read until the next search of the same store.
    pub memory: &'a SearchMemory,
}

/// A value of a type that only the format knows.
#[derive(Default)]
pub struct SearchMemory(Mutex<Option<Box<dyn Any + Send>>>);

impl SearchMemory {
    /// Takes out what was kept, or else a new value.
    pub fn take<T: Any + Default>(&self) -> T {
        self.0.lock().take().and_then(|kept| kept.downcast().ok()).map_or_else(T::default, |kept| *kept)
    }

    /// Keeps `value` for the next search.
    pub fn keep(&self, value: impl Any + Send) {
        *self.0.lock() = Some(Box::new(value));
    }
}

/// Knows what the versions that a search has retained name, and follows the commits that come after it.
#[async_trait]
pub trait CommitWatch: Send + Sync {
    /// Takes in every commit since the last call. After an error, the next call goes on where this one stopped.
    async fn catch_up(&mut self, store: &Store, trash: &Trash) -> Result<()>;

    /// Whether any of those versions names the object.
    fn names(&self, key: &Key) -> bool;

    /// A number that changes whenever [`CommitWatch::names`] would answer differently, if the format keeps one.
    fn revision(&self) -> Option<usize> {
        None
    }
}

/// What a format has found that can be deleted from a store.
pub struct Garbage {
    /// In the order of deletion: what refers to an object comes before that object.
    pub objects: GarbageList,
    /// The size of the listed objects that stay.
    pub kept_bytes: u64,
    /// What would be left if only the current data stayed, without any of its past.
    pub live_bytes: u64,
    /// `None` for a format that is collected only at rest. Its garbage needs no trash.
    pub watch: Option<Box<dyn CommitWatch>>,
    /// The state of the pointers that the finding depends on, in the format's own terms.
    pub witness: String,
    /// For a format that keeps a history.
    pub history: Option<HistoryReport>,
    /// What has to be written before the first delete. The witness describes the store after it.
    pub preparation: Option<Box<dyn Preparation>>,
}

/// A change that a finding of garbage counts on.
#[async_trait]
pub trait Preparation: Send + Sync {
    /// Fails with `Conflict` if the finding may be out of date.
    async fn run(&self, store: &Store) -> Result<()>;
}

/// The manifests that stay only because later ones descend from them.
#[derive(Default)]
pub struct HistoryReport {
    /// How many there are.
    pub manifests: u64,
    /// Their total size.
    pub bytes: u64,
    /// Whether an ancestor is missing or unreadable.
    pub is_cut: bool,
    /// How many versions stay because it is not known when they were left.
    pub undated_versions: u64,
    /// If a trim was asked for.
    pub trim: Option<TrimReport>,
}

/// What a trim of the history does.
#[derive(Clone, Default, Serialize)]
pub struct TrimReport {
    /// The Refs whose history starts afresh.
    pub refs: Vec<String>,
    /// Branches that were merged, and share no ancestor afterwards with the Ref that they were merged into.
    pub detached: Vec<String>,
    /// The Refs that cannot be trimmed yet.
    pub waiting: Vec<WaitingTrim>,
}

/// A Ref whose history stays, because branches may have to be merged.
#[derive(Clone, Serialize)]
pub struct WaitingTrim {
    /// The Ref that was not trimmed.
    #[serde(rename = "ref")]
    pub ref_name: String,
    /// The branches that it waits for.
    pub branches: Vec<String>,
}

impl Garbage {
    /// `objects` out of all that are `listed`.
    pub fn among<'a>(
        listed: impl Iterator<Item = &'a Listed>,
        objects: Vec<GarbageObject>,
        witness: String,
    ) -> Garbage {
        let objects = objects.into_iter().collect();
        let garbage =
            Garbage { objects, kept_bytes: 0, live_bytes: 0, watch: None, witness, history: None, preparation: None };
        Garbage { kept_bytes: listed.map(|listed| listed.bytes).sum::<u64>() - garbage.bytes(), ..garbage }
    }

    /// Fails if the pointers have moved since the garbage was found.
    pub fn check_witness(current: &str, found_at: &str) -> Result<()> {
        if current == found_at {
            Ok(())
        } else {
            Err(Error::conflict("a Ref moved, so a writer is not paused; the collection stopped. Pause it, then retry"))
        }
    }

    /// The space that deleting all of it frees.
    pub fn bytes(&self) -> u64 {
        self.objects.bytes()
    }
}
