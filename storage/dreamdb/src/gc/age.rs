//! Which versions a Ref may have left within the retention time, so that a reader may still be using them.
//!
//! A commit leaves a version soon after its child is written. A fast-forward, a rollback and the deletion of
//! a Ref write no Manifest, and nothing records which version they left. Where the store shows a sign of one, all the
//! versions that it could have left are *undated* and stay, unless an earlier run has noted them as left already.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use compactd_storage::{Result, Retention, Store};

use super::ancestry::Ancestry;
use super::inventory::{self, Inventory, RefKind, Root};
use super::notes::Notes;
use crate::codec::hash::Hash;

pub struct Ages {
    /// Written, or replaced by a commit, within the retention time.
    pub recent: HashSet<Hash>,
    /// Possibly left within it in some other way.
    pub undated: HashSet<Hash>,
}

struct Evidence<'a> {
    inventory: &'a Inventory,
    ancestry: &'a Ancestry,
    retention: Retention,
}

pub async fn assess(
    store: &Store,
    inventory: &Inventory,
    ancestry: &Ancestry,
    notes: &Notes,
    retention: Retention,
) -> Result<Ages> {
    let recent = recent_versions(inventory, ancestry, retention);
    let evidence = Evidence { inventory, ancestry, retention };
    // The signs of a jump fade with the Ref's next commit, so they are remembered.
    let mut undated = notes.recently_undated();
    if evidence.may_any_ref_have_changed() {
        undated.extend(evidence.left_by_a_deletion());
        undated.extend(evidence.left_by_a_fast_forward(&recent));
        undated.extend(evidence.left_since_noted(notes));
        undated.extend(evidence.abandoned(store).await?);
    }
    undated.retain(|&hash| inventory.manifest(hash).is_some() && !notes.shows_left_long_ago(hash));
    Ok(Ages { recent, undated })
}

fn recent_versions(inventory: &Inventory, ancestry: &Ancestry, retention: Retention) -> HashSet<Hash> {
    // A Manifest had been committed by the time that a Ref was at it, or that another was built on it.
    let mut committed_by: HashMap<Hash, Duration> = HashMap::new();
    let children = inventory.manifests().flat_map(|(hash, listed)| {
        ancestry.predecessors(hash).into_iter().map(move |parent| (parent, listed.modified))
    });
    for (hash, time) in children.chain(inventory.roots.iter().map(|root| (root.tip, root.moved_at))) {
        committed_by.entry(hash).and_modify(|known| *known = time.min(*known)).or_insert(time);
    }
    let mut recent = HashSet::new();
    for (hash, listed) in inventory.manifests() {
        if retention.is_recent(&listed) {
            recent.insert(hash);
        }
        if retention.is_recent_commit(&listed, committed_by.get(&hash).copied().unwrap_or_default()) {
            recent.extend(ancestry.predecessors(hash));
        }
    }
    recent
}

impl Evidence<'_> {
    fn has_moved_recently(&self, root: &Root) -> bool {
        root.moved_at >= self.retention.since
    }

    fn may_any_ref_have_changed(&self) -> bool {
        match self.inventory.refs_changed_at {
            Some(changed_at) => {
                changed_at >= self.retention.since
                    || self.inventory.roots.iter().any(|root| self.has_moved_recently(root))
            }
            // A Ref may have been deleted a moment ago.
            None => self.retention.keeps_recent(),
        }
    }

    /// A Ref that is gone may have pointed anywhere, and another may have been fast-forwarded to it.
    fn left_by_a_deletion(&self) -> Vec<Hash> {
        let last_move = self.inventory.roots.iter().map(|root| root.moved_at).max().unwrap_or_default();
        let is_last_change = self
            .inventory
            .refs_changed_at
            .is_some_and(|changed_at| self.retention.is_recent_jump(changed_at, last_move));
        if is_last_change || self.inventory.shows_deleted_branch() {
            return self.inventory.manifests().map(|(hash, _)| hash).collect();
        }
        Vec::new()
    }

    /// A fast-forward comes from any ancestor of the version that it reaches. It shows as a Ref that has moved later
    /// than its Manifest was written, or can hide where two branches have met lately.
    fn left_by_a_fast_forward(&self, recent: &HashSet<Hash>) -> HashSet<Hash> {
        let branches: Vec<&Root> = self.inventory.roots.iter().filter(|root| root.kind == RefKind::Branch).collect();
        let tips: Vec<Hash> = branches.iter().map(|root| root.tip).collect();
        let mut reached: Vec<Hash> = self.ancestry.merge_bases(&tips).intersection(recent).copied().collect();
        for root in branches {
            let written_at = self.inventory.manifest(root.tip).map(|object| object.modified()).unwrap_or_default();
            if self.retention.is_recent_jump(root.moved_at, written_at) {
                reached.push(root.tip);
            }
        }
        self.ancestry.ancestors(reached)
    }

    /// The versions that an earlier run saw as current, unless a commit accounts for their Ref's move.
    fn left_since_noted(&self, notes: &Notes) -> Vec<Hash> {
        let mut left = Vec::new();
        for note in notes.in_force() {
            let written_since = self.inventory.manifests().filter(|(hash, _)| !note.has_seen(*hash));
            let replaced: HashSet<Hash> =
                written_since.flat_map(|(hash, _)| self.ancestry.predecessors(hash)).collect();
            for (name, tip) in note.tips() {
                let is_accounted_for = match self.inventory.roots.iter().find(|root| root.name == name) {
                    Some(root) => !self.has_moved_recently(root) || replaced.contains(&tip),
                    None => false,
                };
                if !is_accounted_for {
                    left.push(tip);
                }
            }
        }
        left
    }

    /// The versions that no Ref descends from: rolled back, of a deleted branch, or earlier `publish_to` copies.
    async fn abandoned(&self, store: &Store) -> Result<Vec<Hash>> {
        let reached = self.ancestry.nearest(&self.inventory.tips(), usize::MAX);
        let is_resting_mirror = |root: &&Root| root.kind == RefKind::Mirror && !self.has_moved_recently(root);
        let resting_mirrors: Vec<&Root> = self.inventory.roots.iter().filter(is_resting_mirror).collect();
        let unreached: Vec<Hash> =
            self.inventory.manifests().map(|(hash, _)| hash).filter(|hash| !reached.contains(hash)).collect();
        let mut abandoned = Vec::new();
        for hash in unreached {
            // A copy says which Ref it was made for, and that Ref's last move dates it.
            let mut is_dated = false;
            for mirror in &resting_mirrors {
                is_dated |= inventory::is_mirror(store, hash, &mirror.name).await?;
            }
            if !is_dated {
                abandoned.push(hash);
            }
        }
        Ok(abandoned)
    }
}
