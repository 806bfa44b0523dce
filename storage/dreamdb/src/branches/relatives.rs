//! The Refs that share history with ours, each with its common ancestor.

use std::collections::hash_map::Entry::Vacant;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet};
use std::time::Duration;

use compactd_storage::{ErrorKind, Result, Store};

use crate::codec::hash::Hash;
use crate::codec::manifest::{History, Manifest};
use crate::version::refs::{self, Ref};
use crate::version::snapshot::Snapshot;

/// Further back than this, two Refs count as unrelated.
const MAX_ANCESTORS: usize = 50_000;

/// What is known of the other Refs, kept between surveys.
#[derive(Default)]
pub struct Relatives {
    pub(super) related: BTreeMap<String, Relative>,
    /// Other datasets in the same root, each with when its Ref was written: a name can be given to a branch later.
    unrelated: BTreeMap<String, Duration>,
    /// Ours. They change when the dataset is made anew.
    timelines: BTreeSet<Hash>,
    history: HashMap<Hash, History>,
    /// The Manifests that the latest refresh has needed.
    visited: HashSet<Hash>,
}

pub(super) struct Relative {
    pub tip: Snapshot,
    /// The latest common ancestor.
    pub base: Snapshot,
    /// Whether an ancestor Manifest is gone. Only found out while our Ref could be fast-forwarded to this one.
    pub lacks_ancestors: bool,
    /// Our Tracks whose rewrite has turned out to spoil a merge with this tip.
    pub spoiling_tracks: BTreeSet<Hash>,
}

impl Relatives {
    pub async fn refresh(&mut self, store: &Store, own_name: &str, own: &Snapshot) -> Result<()> {
        let timelines = own.manifest.tracks.active.iter().map(|node| node.key.timeline).collect();
        if self.timelines != timelines {
            *self = Relatives { timelines, ..Relatives::default() };
        }
        let mut others = refs::list_with_times(store).await?;
        others.retain(|name, _| name != own_name && !refs::is_frozen(name));
        self.unrelated.retain(|name, written| others.get(name) == Some(written));
        self.related.retain(|name, _| others.contains_key(name));
        self.visited.clear();
        for (name, written) in others {
            if self.unrelated.contains_key(&name) {
                continue;
            }
            match self.relate(store, &name, written, own).await {
                Ok(Some(relative)) => drop(self.related.insert(name, relative)),
                Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                // The SDK cannot merge a Ref that is damaged or whose history is gone.
                Ok(None) | Err(_) => drop(self.related.remove(&name)),
            }
        }
        self.history.retain(|hash, _| self.visited.contains(hash));
        Ok(())
    }

    /// Whether no other Ref that can be written to shares history with ours.
    pub fn are_none(&self) -> bool {
        self.related.is_empty()
    }

    /// Notes that `branch` could not be merged if our `track` were rewritten as planned, so that no later plan
    /// does the same work in vain.
    pub fn remember_spoiling(&mut self, branch: &str, track: Hash) {
        if let Some(relative) = self.related.get_mut(branch) {
            relative.spoiling_tracks.insert(track);
        }
    }

    async fn relate(
        &mut self,
        store: &Store,
        name: &str,
        written: Duration,
        own: &Snapshot,
    ) -> Result<Option<Relative>> {
        let Some(tip) = Ref::new(store, name)?.read().await?.map(|tip| tip.manifest) else { return Ok(None) };
        let known = self.related.get(name);
        let manifest = match known.filter(|known| known.tip.hash == tip) {
            Some(known) => known.tip.manifest.clone(),
            None => Manifest::load(store, tip).await?.into(),
        };
        let shares_a_field = manifest.tracks.active.iter().any(|node| own.field_like(node).is_some());
        if manifest.mirrored(name).is_some() || !shares_a_field {
            self.unrelated.insert(name.to_owned(), written);
            return Ok(None);
        }
        let Some(base) = self.merge_base(store, [own.hash, tip]).await? else { return Ok(None) };
        let lacks_ancestors = base == own.hash && self.lacks_ancestors(store, tip).await?;
        let known = self.related.get(name);
        let tip = Snapshot::of_manifest(store, tip, manifest, Some(known.map_or(own, |known| &known.tip))).await?;
        let base = Snapshot::load(store, base, Some(known.map_or(&tip, |known| &known.base))).await?;
        let unmoved = known.filter(|known| known.tip.hash == tip.hash);
        let spoiling_tracks = unmoved.map(|known| known.spoiling_tracks.clone()).unwrap_or_default();
        Ok(Some(Relative { tip, base, lacks_ancestors, spoiling_tracks }))
    }

    /// Walks back from both tips, newest Manifest first, until one is reached from both.
    async fn merge_base(&mut self, store: &Store, tips: [Hash; 2]) -> Result<Option<Hash>> {
        const BOTH: u8 = 0b11;
        let mut sides: HashMap<Hash, u8> = HashMap::new();
        let mut newest = BinaryHeap::new();
        let mut reached = vec![(tips[0], 0b01), (tips[1], 0b10)];
        while sides.len() <= MAX_ANCESTORS {
            for (hash, side) in reached {
                let known = sides.entry(hash).or_default();
                if *known | side != *known {
                    *known |= side;
                    newest.extend(self.history(store, hash).await?.map(|history| (history.written_at, hash)));
                }
            }
            // Where one tip is an ancestor of the other, no writer's clock has a say.
            if let Some(&tip) = tips.iter().find(|tip| sides[tip] == BOTH) {
                return Ok(Some(tip));
            }
            let Some((_, hash)) = newest.pop() else { break };
            if sides[&hash] == BOTH {
                return Ok(Some(hash));
            }
            reached = self.history[&hash].parents.iter().map(|&parent| (parent, sides[&hash])).collect();
        }
        Ok(None)
    }

    /// The SDK's search for a merge base reads every ancestor, and fails at the first that is gone.
    async fn lacks_ancestors(&mut self, store: &Store, tip: Hash) -> Result<bool> {
        // A Manifest that we have read may have been collected since.
        let listing = store.list("manifests").await?;
        let stored: HashSet<Hash> =
            listing.iter().filter_map(|listed| Hash::from_text(listed.key.file_name())).collect();
        let (mut pending, mut seen) = (vec![tip], HashSet::from([tip]));
        while let Some(hash) = pending.pop() {
            match self.history(store, hash).await? {
                Some(history) if stored.contains(&hash) => {
                    pending.extend(history.parents.iter().filter(|&&parent| seen.insert(parent)))
                }
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    /// `None` where garbage collection has ended the history.
    async fn history(&mut self, store: &Store, hash: Hash) -> Result<Option<&History>> {
        self.visited.insert(hash);
        if let Vacant(slot) = self.history.entry(hash)
            && let Some(history) = History::load(store, hash).await?
        {
            slot.insert(history);
        }
        Ok(self.history.get(&hash))
    }
}
