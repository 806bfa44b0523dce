//! What earlier runs saw. A version that was not current at such a run was left before it, however it was left.
//!
//! A note is dated by the store, like the objects that it is compared with.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use compactd_storage::{ErrorKind, Key, Result, Retention, Store, TaskIo, document};
use serde::{Deserialize, Serialize};

use super::inventory::Inventory;
use super::kinds::NOTES;
use crate::codec::hash::Hash;
use crate::codec::limits;

/// The store as one deleting run saw it. Manifests are given by their hash as text.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// By Ref.
    tips: BTreeMap<String, String>,
    /// All other Manifests.
    left: BTreeSet<String>,
    /// Those of them that may have been left just before the run.
    undated: BTreeSet<String>,
}

impl Note {
    pub fn of(inventory: &Inventory, undated: &HashSet<Hash>) -> Note {
        let tips: HashSet<Hash> = inventory.tips().into_iter().collect();
        let left = inventory.manifests().map(|(hash, _)| hash).filter(|hash| !tips.contains(hash));
        Note {
            tips: inventory.roots.iter().map(|root| (root.name.clone(), root.tip.to_string())).collect(),
            left: left.map(|hash| hash.to_string()).collect(),
            undated: undated.difference(&tips).map(Hash::to_string).collect(),
        }
    }

    /// The same without `manifests`, of which nothing can be said.
    pub fn without(&self, manifests: &[Hash]) -> Note {
        let mut note = self.clone();
        for manifest in manifests.iter().map(Hash::to_string) {
            note.left.remove(&manifest);
        }
        note
    }

    pub fn tips(&self) -> impl Iterator<Item = (&str, Hash)> {
        self.tips.iter().filter_map(|(name, tip)| Some((name.as_str(), Hash::from_text(tip)?)))
    }

    pub fn has_seen(&self, manifest: Hash) -> bool {
        let manifest = manifest.to_string();
        self.left.contains(&manifest) || self.tips.values().any(|tip| *tip == manifest)
    }

    pub async fn write(&self, store: &Store, key: &Key) -> Result<()> {
        let io = TaskIo::for_metadata(store);
        io.put(key.clone(), &document::encode(self)?).await?;
        io.settle().await
    }
}

#[derive(Default)]
pub struct Notes {
    /// The newest note from before the retention time.
    old: Option<Note>,
    /// The notes since, oldest first.
    recent: Vec<Note>,
    /// The notes before `old`, which add nothing to it.
    pub outdated: Vec<Key>,
    last_number: u64,
}

impl Notes {
    pub async fn load(store: &Store, inventory: &Inventory, retention: Retention) -> Result<Notes> {
        let mut notes = Notes::default();
        for listed in inventory.notes().into_iter().rev() {
            let Some(number) = number_of(&listed.key) else { continue };
            notes.last_number = notes.last_number.max(number);
            if notes.old.is_some() {
                notes.outdated.push(listed.key.clone());
                continue;
            }
            let stored = store.get_required(&listed.key, limits::METADATA_BYTES).await;
            match stored.and_then(|bytes| document::decode(&listed.key, &bytes)) {
                Ok(note) if retention.is_recent(listed) => notes.recent.insert(0, note),
                Ok(note) => notes.old = Some(note),
                Err(error) if error.kind() == ErrorKind::Refused => tracing::warn!(%error, "ignoring a note of gc"),
                Err(error) => return Err(error),
            }
        }
        Ok(notes)
    }

    /// Oldest first.
    pub fn in_force(&self) -> impl Iterator<Item = &Note> {
        self.old.iter().chain(&self.recent)
    }

    /// Whether a version was left before the retention time, and has not been seen as current since.
    pub fn shows_left_long_ago(&self, manifest: Hash) -> bool {
        let manifest = manifest.to_string();
        self.old.is_some() && self.in_force().all(|note| note.left.contains(&manifest))
    }

    pub fn recently_undated(&self) -> HashSet<Hash> {
        self.recent.iter().flat_map(|note| &note.undated).filter_map(|text| Hash::from_text(text)).collect()
    }

    /// Where to write `note`, unless the newest one says as much.
    pub fn entry_for(&self, note: Note) -> Result<Option<(Key, Note)>> {
        let is_implied = self.in_force().last().is_some_and(|newest| {
            newest.tips == note.tips && newest.left.is_superset(&note.left) && newest.undated.is_superset(&note.undated)
        });
        if is_implied {
            return Ok(None);
        }
        Ok(Some((Key::new(format!("{NOTES}{:020}.json", self.last_number.saturating_add(1)))?, note)))
    }
}

fn number_of(key: &Key) -> Option<u64> {
    key.as_str().strip_prefix(NOTES)?.strip_suffix(".json")?.parse().ok()
}
