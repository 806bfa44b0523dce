//! What the guard remembers between two looks.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{CommitWatch, Key, Trash, Trashed};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct TrashNote {
    /// A random number, which is new each time that the trash has grown.
    pub generation: u64,
    /// Moves follow this note. If their process dies, no further note tells of them.
    pub is_open: bool,
}

/// When to look again for the moves that an open note has announced.
#[derive(Clone, Copy)]
pub(super) struct Recheck {
    pub due_at: Instant,
    delay: Duration,
}

impl Recheck {
    /// By then a living collector has written its next note.
    const FIRST_DELAY: Duration = Duration::from_secs(3);
    const LONGEST_DELAY: Duration = Duration::from_secs(15 * 60);

    pub fn first() -> Recheck {
        Recheck { due_at: Instant::now() + Recheck::FIRST_DELAY, delay: Recheck::FIRST_DELAY }
    }

    /// A copy can take long, so there are several looks.
    pub fn next(self) -> Option<Recheck> {
        let delay = 4 * self.delay;
        (delay <= Recheck::LONGEST_DELAY).then(|| Recheck { due_at: Instant::now() + delay, delay })
    }
}

#[derive(Default)]
pub(super) struct Guard {
    /// The entries that no commit is known to name.
    pub trash: Trash,
    /// Those of them that have been added since the latest check.
    pub unchecked: Trash,
    /// The entries that have left `trash` since the latest scan because a commit names them.
    pub found_named: Trash,
    pub watch: Option<Box<dyn CommitWatch>>,
    /// The note as it was when `trash` was listed, or as we have written it since.
    pub note: Option<TrashNote>,
    pub recheck: Option<Recheck>,
    /// A move has failed midway, so the trash may hold more than is known.
    pub is_incomplete: bool,
    /// The state of the pointers up to which all commits have been checked.
    pub checked_mark: Option<String>,
    /// The revision of the watch against which all entries but the `unchecked` ones have been checked.
    pub checked_revision: Option<usize>,
}

impl Guard {
    pub fn names(&self, key: &Key) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.names(key))
    }

    pub fn add(&mut self, entry: &Trashed) {
        self.unchecked.insert(entry);
        self.trash.insert(entry);
        self.checked_mark = None;
    }

    pub fn forget(&mut self, entry: &Trashed) {
        self.unchecked.remove(entry);
        self.trash.remove(entry);
    }

    pub fn doubt(&mut self) {
        self.is_incomplete = true;
    }
}
