//! Keeps pending branches mergeable.
//!
//! A union merge is three-way against the common ancestor. It is refused when both sides have rewritten the same
//! entries of that ancestor, and when both have changed a layer by more than one commit.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap};

use compactd_storage::{ErrorKind, Field, Result, Store};

use crate::hash::Hash;
use crate::manifest::{History, Manifest};
use crate::refs::{self, Ref};
use crate::snapshot::{Content, FieldState, Snapshot};
use crate::upkeep::hot_shard;

/// Further back than this, two Refs count as unrelated.
const MAX_ANCESTORS: usize = 50_000;

/// What is known of the other Refs, kept between surveys.
#[derive(Default)]
pub struct Branches {
    /// Other datasets in the same root.
    unrelated: BTreeSet<String>,
    related: BTreeMap<String, Relative>,
    history: HashMap<Hash, History>,
}

struct Relative {
    tip: Snapshot,
    base: Snapshot,
}

impl Branches {
    pub async fn refresh(&mut self, store: &Store, own_name: &str, own: &Snapshot) -> Result<()> {
        let mut names = refs::list(store).await?;
        names.retain(|name| name != own_name && !refs::is_frozen(name));
        self.unrelated.retain(|name| names.contains(name));
        self.related.retain(|name, _| names.contains(name));
        let mut visited = BTreeSet::new();
        for name in names {
            match self.relate(store, &name, own, &mut visited).await {
                Ok(Some(relative)) => drop(self.related.insert(name, relative)),
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                // The SDK cannot merge a Ref that is damaged or whose history is gone.
                Ok(None) | Err(_) => drop(self.related.remove(&name)),
            }
        }
        self.history.retain(|hash, _| visited.contains(hash));
        Ok(())
    }

    async fn relate(
        &mut self,
        store: &Store,
        name: &str,
        own: &Snapshot,
        visited: &mut BTreeSet<Hash>,
    ) -> Result<Option<Relative>> {
        if self.unrelated.contains(name) {
            return Ok(None);
        }
        let Some(tip) = Ref::new(store, name)?.read().await?.map(|tip| tip.manifest) else { return Ok(None) };
        if !self.related.contains_key(name) {
            let manifest = Manifest::load(store, tip).await?;
            if manifest.mirrored(name).is_some()
                || !manifest.tracks.active.iter().any(|node| own.field_like(node).is_some())
            {
                self.unrelated.insert(name.to_owned());
                return Ok(None);
            }
        }
        let Some(base) = self.merge_base(store, [own.hash, tip], visited).await? else { return Ok(None) };
        let known = self.related.get(name);
        let tip = Snapshot::load(store, tip, Some(known.map_or(own, |known| &known.tip))).await?;
        let base = Snapshot::load(store, base, Some(known.map_or(&tip, |known| &known.base))).await?;
        Ok(Some(Relative { tip, base }))
    }

    /// Walks back from both tips, newest Manifest first, until one is reached from both.
    async fn merge_base(
        &mut self,
        store: &Store,
        tips: [Hash; 2],
        visited: &mut BTreeSet<Hash>,
    ) -> Result<Option<Hash>> {
        const BOTH: u8 = 0b11;
        let mut sides: HashMap<Hash, u8> = HashMap::new();
        let mut newest = BinaryHeap::new();
        let mut reached = vec![(tips[0], 0b01), (tips[1], 0b10)];
        while sides.len() <= MAX_ANCESTORS {
            for (hash, side) in reached {
                let known = sides.entry(hash).or_default();
                if *known | side != *known {
                    *known |= side;
                    visited.insert(hash);
                    newest.extend(self.history(store, hash).await?.map(|history| (history.written_at, hash)));
                }
            }
            let Some((_, hash)) = newest.pop() else { break };
            if sides[&hash] == BOTH {
                return Ok(Some(hash));
            }
            reached = self.history[&hash].parents.iter().map(|&parent| (parent, sides[&hash])).collect();
        }
        Ok(None)
    }

    /// `None` where garbage collection has ended the history.
    async fn history(&mut self, store: &Store, hash: Hash) -> Result<Option<&History>> {
        if let std::collections::hash_map::Entry::Vacant(slot) = self.history.entry(hash) {
            History::load(store, hash).await?.map(|history| slot.insert(history));
        }
        Ok(self.history.get(&hash))
    }

    pub fn shares_hot_shard(&self, shard: Hash) -> bool {
        let has_it = |tip: &Snapshot| {
            tip.fields.iter().any(|field| {
                hot_shard::address(&tip.manifest, &field.node).is_some_and(|address| address.hash == shard)
            })
        };
        self.related.values().any(|relative| has_it(&relative.tip))
    }

    /// Marks the fragments of `described` that must stay as they are.
    /// With `keeps_inherited`, that is all which this Ref shares with another: those are the trunk's to merge.
    pub fn hold(&self, own: &Snapshot, field: &FieldState, keeps_inherited: bool, described: &mut Field) {
        if let (Content::Graph(_), Some(name)) = (&field.content, self.related.keys().next()) {
            described.held = Some(format!(
                "the daemon does not consolidate the graph, so that a merge with `{name}` remains possible"
            ));
        }
        // Scalar Tracks are merged by plain union, whatever was rewritten.
        let Content::Spatial(track) = &field.content else { return };
        let mut holders = Vec::new();
        for (name, Relative { tip, base }) in &self.related {
            let Some((theirs, base)) = tip.field_like(&field.node).zip(base.field_like(&field.node)) else { continue };
            let (Content::Spatial(their_track), Content::Spatial(base_track)) = (&theirs.content, &base.content) else {
                continue;
            };
            // Once our side of a layer is two commits ahead, a third makes no merge worse.
            let holds_all = field.node.layer_of().is_some()
                && (theirs.node != base.node || own.manifest.tracks.is_within_one_commit(&field.node, &base.node));
            let kept: BTreeSet<_> = if keeps_inherited { BTreeSet::new() } else { their_track.entries().collect() };
            let held: BTreeSet<_> = base_track.entries().filter(|entry| !kept.contains(entry)).collect();
            let fragments = described.groups.iter_mut().flat_map(|group| &mut group.fragments);
            let newly = track.entries().zip(fragments).filter(|(entry, _)| holds_all || held.contains(entry));
            if newly.map(|(_, fragment)| fragment.is_held = true).count() > 0 {
                holders.push(format!("`{name}`"));
            }
        }
        if !holders.is_empty() {
            let count =
                described.groups.iter().flat_map(|group| &group.fragments).filter(|fragment| fragment.is_held).count();
            described.held = Some(format!(
                "{count} fragments stay as they are, so that a merge with {} remains possible",
                holders.join(", ")
            ));
        }
    }
}
