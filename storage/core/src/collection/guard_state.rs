//! What the guard remembers between two looks.

use serde::{Deserialize, Serialize};

use crate::{CommitWatch, Key, Trash, Trashed};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct TrashNote {
    /// A random number, which is new each time that the trash has grown.
    pub generation: u64,
}

#[derive(Default)]
pub(super) struct Guard {
    /// The entries that no commit is known to name.
    pub trash: Trash,
    /// Those that this process has added since the latest scan began, which that scan may have missed.
    pub added: Vec<Trashed>,
    pub watch: Option<Box<dyn CommitWatch>>,
    /// The note as it was when `trash` was listed, or as we have written it since.
    pub note: Option<TrashNote>,
    /// A move has failed midway, so the trash may hold more than is known.
    pub is_incomplete: bool,
    /// The state of the pointers up to which all commits have been checked.
    pub checked_mark: Option<String>,
}

impl Guard {
    pub fn names(&self, key: &Key) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.names(key))
    }

    pub fn add(&mut self, entry: Trashed) {
        self.added.push(entry.clone());
        self.trash.insert(entry);
        self.checked_mark = None;
    }

    pub fn forget(&mut self, entry: &Trashed) {
        self.trash.remove(entry);
    }

    pub fn doubt(&mut self) {
        self.is_incomplete = true;
    }
}
