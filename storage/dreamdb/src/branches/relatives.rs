//! The Refs that share history with ours, each with its common ancestor.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet};
use std::hash::{DefaultHasher, Hash as _, Hasher};
use std::sync::Arc;

use compactd_storage::{Error, Result, Store};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::kept::Freshness;
use super::known_refs::{KnownRefs, Member};
use crate::codec::hash::Hash;
use crate::settings::Options;
use crate::version::snapshot::Snapshot;

/// Further back than this, two Refs count as unrelated.
const MAX_ANCESTORS: usize = 50_000;

/// For the tip of a branch, our Tracks whose rewrite has turned out to spoil a merge with it.
type Spoiling = Arc<Mutex<BTreeMap<Hash, BTreeSet<Hash>>>>;

/// The Refs that have a field in common with ours, by their tips.
type Family = BTreeMap<Hash, Vec<Arc<Member>>>;

/// Finds the relatives of one Ref.
#[derive(Clone)]
pub struct Kinship {
    store: Store,
    known: Arc<KnownRefs>,
    own_name: String,
    /// Whether any rule looks at other Refs.
    is_minded: bool,
    spoiling: Spoiling,
}

/// The relatives of one version of our Ref, at one time.
#[derive(Default)]
pub struct Relatives {
    /// In order of their first names.
    pub(super) related: Vec<Relative>,
    /// While [`Kinship::mark`] gives this, they are the same.
    pub mark: Option<u64>,
    spoiling: Spoiling,
}

/// The branches that are at one tip.
pub(super) struct Relative {
    pub branches: Vec<Arc<Member>>,
    pub tip: Arc<Snapshot>,
    /// The latest common ancestor.
    pub base: Arc<Snapshot>,
    /// Whether an ancestor Manifest is gone. Only found out while our Ref could be fast-forwarded to this one.
    pub lacks_ancestors: bool,
    pub spoiling_tracks: BTreeSet<Hash>,
}

impl Relatives {
    /// Whether no other Ref that can be written to shares history with ours.
    pub fn are_none(&self) -> bool {
        self.related.is_empty()
    }

    /// Notes that the branches at `tip` could not be merged if our `track` were rewritten as planned, so that no later
    /// plan does the same work in vain.
    pub fn remember_spoiling(&mut self, tip: &Hash, track: Hash) {
        self.spoiling.lock().entry(*tip).or_default().insert(track);
        for relative in self.related.iter_mut().filter(|relative| relative.tip.hash == *tip) {
            relative.spoiling_tracks.insert(track);
        }
    }
}

fn mark_of(family: &Family) -> u64 {
    let mut hasher = DefaultHasher::new();
    for (tip, members) in family {
        members.iter().for_each(|member| (tip, &member.name).hash(&mut hasher));
    }
    hasher.finish()
}

impl Kinship {
    pub fn new(store: &Store, options: &Options) -> Kinship {
        Kinship {
            store: store.clone(),
            known: store.memo(),
            own_name: options.ref_name.clone(),
            is_minded: options.settings.minds_branches(),
            spoiling: Arc::default(),
        }
    }

    /// Changes when a Ref of the same dataset comes, moves or goes. It is far cheaper than relating them.
    pub async fn mark(&self, own: &Snapshot, freshness: Freshness) -> Result<u64> {
        Ok(mark_of(&self.family(own, freshness).await?))
    }

    pub async fn relatives(&self, own: &Snapshot, freshness: Freshness) -> Result<Relatives> {
        let family = self.family(own, freshness).await?;
        self.spoiling.lock().retain(|tip, _| family.contains_key(tip));
        let mark = mark_of(&family);
        let relate = |(tip, branches)| self.relate(own, freshness, tip, branches);
        let related: Vec<_> =
            stream::iter(family).map(relate).buffered(self.store.read_overlap()).try_collect().await?;
        let mut related: Vec<Relative> = related.into_iter().flatten().collect();
        related.sort_by(|left, right| left.branches[0].name.cmp(&right.branches[0].name));
        // An ancestor can be put back without any Ref moving.
        let mark = related.iter().all(|relative| !relative.lacks_ancestors).then_some(mark);
        Ok(Relatives { related, mark, spoiling: self.spoiling.clone() })
    }

    async fn family(&self, own: &Snapshot, freshness: Freshness) -> Result<Family> {
        if !self.is_minded {
            return Ok(Family::new());
        }
        let members = &self.known.members(&self.store, freshness).await?;
        let look_at = |position: usize| async move {
            let member = &members[position];
            if member.name == self.own_name {
                return Ok::<_, Error>(None);
            }
            let tip = member.tip(&self.store, freshness).await?;
            let shared = tip.filter(|tip| tip.fields.iter().any(|node| own.field_like(node).is_some()));
            Ok(shared.map(|tip| (tip.hash, member.clone())))
        };
        let mut found = stream::iter(0..members.len()).map(look_at).buffered(self.store.read_overlap());
        let mut family = Family::new();
        while let Some(found) = found.try_next().await? {
            if let Some((tip, member)) = found {
                family.entry(tip).or_default().push(member);
            }
        }
        Ok(family)
    }

    async fn relate(
        &self,
        own: &Snapshot,
        freshness: Freshness,
        tip: Hash,
        branches: Vec<Arc<Member>>,
    ) -> Result<Option<Relative>> {
        let Some(base) = self.merge_base(freshness, [own.hash, tip]).await? else { return Ok(None) };
        let lacks_ancestors = base == own.hash && self.lacks_ancestors(freshness, tip).await?;
        let spoiling_tracks = self.spoiling.lock().get(&tip).cloned().unwrap_or_default();
        let Some(tip) = branches[0].snapshot(&self.store, freshness, tip, own).await? else { return Ok(None) };
        let base = self.known.ancestor(&self.store, freshness, base, &tip).await?;
        Ok(base.map(|base| Relative { branches, tip, base, lacks_ancestors, spoiling_tracks }))
    }

    /// Walks back from both tips, newest Manifest first, until one is reached from both.
    async fn merge_base(&self, freshness: Freshness, tips: [Hash; 2]) -> Result<Option<Hash>> {
        const BOTH: u8 = 0b11;
        let mut sides: HashMap<Hash, u8> = HashMap::new();
        let mut newest = BinaryHeap::new();
        let mut reached = vec![(tips[0], 0b01), (tips[1], 0b10)];
        while sides.len() <= MAX_ANCESTORS {
            for (hash, side) in reached {
                let known = sides.entry(hash).or_default();
                if *known | side != *known {
                    *known |= side;
                    let history = self.known.history(&self.store, freshness, hash).await?;
                    newest.extend(history.map(|history| (history.written_at, hash, history.parents.clone())));
                }
            }
            // Where one tip is an ancestor of the other, no writer's clock has a say.
            if let Some(&tip) = tips.iter().find(|tip| sides[tip] == BOTH) {
                return Ok(Some(tip));
            }
            let Some((_, hash, parents)) = newest.pop() else { break };
            if sides[&hash] == BOTH {
                return Ok(Some(hash));
            }
            reached = parents.into_iter().map(|parent| (parent, sides[&hash])).collect();
        }
        Ok(None)
    }

    /// The SDK's search for a merge base reads every ancestor, and fails at the first that is gone.
    async fn lacks_ancestors(&self, freshness: Freshness, tip: Hash) -> Result<bool> {
        // A Manifest that we have read may have been collected since.
        let stored = self.known.manifests(&self.store, freshness, tip).await?;
        let (mut pending, mut seen) = (vec![tip], HashSet::from([tip]));
        while let Some(hash) = pending.pop() {
            match self.known.history(&self.store, freshness, hash).await? {
                Some(history) if stored.contains(&hash) => {
                    pending.extend(history.parents.iter().filter(|&&parent| seen.insert(parent)))
                }
                _ => return Ok(true),
            }
        }
        Ok(false)
    }
}
