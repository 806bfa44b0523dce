//! How the Manifests of a store descend from each other.

use std::collections::{BTreeSet, HashMap, HashSet};

use compactd_storage::{ErrorKind, Result, Store};
use futures::{StreamExt, stream};

use super::inventory::Inventory;
use crate::codec::hash::Hash;
use crate::codec::manifest::History;
use crate::codec::objects::Address;

/// Every Manifest that can be read. A parent need not be among them.
#[derive(Clone, Default)]
pub struct Ancestry(HashMap<Hash, History>);

impl Ancestry {
    /// Reads only the Manifests that `known` lacks. They can take a megabyte each.
    pub async fn load(store: &Store, inventory: &Inventory, mut known: Ancestry) -> Result<Ancestry> {
        let hashes: BTreeSet<Hash> = inventory.stored_manifests().collect();
        known.0.retain(|hash, _| hashes.contains(hash));
        let new: Vec<Hash> = hashes.into_iter().filter(|hash| !known.is_readable(*hash)).collect();
        let load = |hash| async move {
            match inventory.read(store, &Address::manifest(hash).key, hash).await {
                Ok(bytes) => (hash, Ok(History::decode(&bytes).ok())),
                Err(error) if error.kind() == ErrorKind::Refused => (hash, Ok(None)),
                Err(error) => (hash, Err(error)),
            }
        };
        let mut loaded = stream::iter(new).map(load).buffer_unordered(store.read_overlap());
        while let Some((hash, history)) = loaded.next().await {
            if let Some(history) = history? {
                known.0.insert(hash, history);
            }
        }
        Ok(known)
    }

    /// Adds a Manifest that is going to start the history afresh.
    pub fn assume_trimmed(&mut self, manifest: Hash, previous: Hash) {
        self.0.insert(manifest, History { parents: Vec::new(), written_at: 0, trimmed_from: Some(previous) });
    }

    pub fn is_readable(&self, manifest: Hash) -> bool {
        self.0.contains_key(&manifest)
    }

    pub fn parents(&self, manifest: Hash) -> &[Hash] {
        self.0.get(&manifest).map_or(&[], |history| &history.parents)
    }

    pub fn trimmed_from(&self, manifest: Hash) -> Option<Hash> {
        self.0.get(&manifest)?.trimmed_from
    }

    /// The versions that `manifest` replaced: its parents, or the tip before a trim.
    pub fn predecessors(&self, manifest: Hash) -> Vec<Hash> {
        self.parents(manifest).iter().copied().chain(self.trimmed_from(manifest)).collect()
    }

    /// `starts` and all their parents' parents, missing ones included.
    pub fn ancestors(&self, starts: impl IntoIterator<Item = Hash>) -> HashSet<Hash> {
        walk(starts, usize::MAX, |manifest| self.parents(manifest).to_vec())
    }

    /// `start` and the commits that led to it, without the branches that were merged on the way.
    pub fn first_parents(&self, start: Hash) -> HashSet<Hash> {
        walk([start], usize::MAX, |manifest| self.parents(manifest).iter().copied().take(1).collect())
    }

    /// `tips` and the versions up to `steps` before them, also across a trim.
    pub fn nearest(&self, tips: &[Hash], steps: usize) -> HashSet<Hash> {
        walk(tips.iter().copied(), steps, |manifest| self.predecessors(manifest))
    }

    /// The nearest common ancestors of any two of `tips`, which are what a union merge compares them with.
    ///
    /// Such a Manifest is reached from more tips than any of its children is.
    pub fn merge_bases(&self, tips: &[Hash]) -> HashSet<Hash> {
        let ancestors = self.ancestors(tips.iter().copied());
        let mut unvisited_children: HashMap<Hash, usize> = HashMap::new();
        for &parent in ancestors.iter().flat_map(|&manifest| self.parents(manifest)) {
            *unvisited_children.entry(parent).or_default() += 1;
        }
        let mut reaches: HashMap<Hash, Reach> = HashMap::new();
        for (number, &tip) in tips.iter().enumerate() {
            reaches.entry(tip).or_default().add_tip(number);
        }
        let mut ready: Vec<Hash> =
            reaches.keys().copied().filter(|tip| !unvisited_children.contains_key(tip)).collect();
        let mut bases = HashSet::new();
        while let Some(manifest) = ready.pop() {
            let reach = reaches.remove(&manifest).unwrap_or_default();
            if reach.count() > reach.largest_child.max(1) {
                bases.insert(manifest);
            }
            for &parent in self.parents(manifest) {
                reaches.entry(parent).or_default().add_child(&reach);
                let unvisited = unvisited_children.entry(parent).or_insert(1);
                *unvisited -= 1;
                if *unvisited == 0 {
                    ready.push(parent);
                }
            }
        }
        bases
    }
}

/// The tips that a Manifest is reached from.
#[derive(Default)]
struct Reach {
    /// One bit for each tip.
    words: Vec<u64>,
    /// The most tips that any one of its children is reached from.
    largest_child: u32,
}

impl Reach {
    fn count(&self) -> u32 {
        self.words.iter().map(|word| word.count_ones()).sum()
    }

    fn add_tip(&mut self, number: usize) {
        self.words.resize(self.words.len().max(number / 64 + 1), 0);
        self.words[number / 64] |= 1 << (number % 64);
    }

    fn add_child(&mut self, child: &Reach) {
        self.words.resize(self.words.len().max(child.words.len()), 0);
        for (own, theirs) in self.words.iter_mut().zip(&child.words) {
            *own |= theirs;
        }
        self.largest_child = self.largest_child.max(child.count());
    }
}

fn walk(starts: impl IntoIterator<Item = Hash>, steps: usize, next: impl Fn(Hash) -> Vec<Hash>) -> HashSet<Hash> {
    let mut reached: HashSet<Hash> = starts.into_iter().collect();
    let mut generation: Vec<Hash> = reached.iter().copied().collect();
    for _ in 0..steps {
        generation = generation.into_iter().flat_map(&next).collect();
        generation.retain(|&manifest| reached.insert(manifest));
        if generation.is_empty() {
            break;
        }
    }
    reached
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha20Rng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn manifest(number: u32) -> Hash {
        Hash::of(&number.to_be_bytes())
    }

    /// Manifest `n` has the parents at position `n`.
    fn ancestry(parents: &[Vec<u32>]) -> Ancestry {
        let history = |parents: &Vec<u32>| History {
            parents: parents.iter().copied().map(manifest).collect(),
            written_at: 0,
            trimmed_from: None,
        };
        Ancestry((0..).map(manifest).zip(parents.iter().map(history)).collect())
    }

    #[test]
    fn only_the_fork_is_a_merge_base() {
        let ancestry = ancestry(&[vec![], vec![0], vec![1], vec![1], vec![3]]);
        assert_eq!(ancestry.merge_bases(&[manifest(2), manifest(4)]), HashSet::from([manifest(1)]));
        assert_eq!(ancestry.merge_bases(&[manifest(4)]), HashSet::new());
    }

    #[test]
    fn the_nearest_common_ancestors_of_every_pair_are_merge_bases() {
        let mut random = ChaCha20Rng::seed_from_u64(1);
        for _ in 0..20 {
            let mut parents = vec![Vec::new()];
            for number in 1..30 {
                parents.push((0..1 + random.next_u32() % 2).map(|_| random.next_u32() % number).collect());
            }
            let ancestry = ancestry(&parents);
            let tips: Vec<Hash> = (0..5).map(|_| manifest(random.next_u32() % 30)).collect();
            let bases = ancestry.merge_bases(&tips);
            for (position, &left) in tips.iter().enumerate() {
                for &right in &tips[..position] {
                    let common = &ancestry.ancestors([left]) & &ancestry.ancestors([right]);
                    let further = common.iter().flat_map(|&hash| ancestry.parents(hash)).copied().collect();
                    assert!((&common - &further).is_subset(&bases));
                }
            }
        }
    }

    #[test]
    fn a_trim_ends_the_ancestors_but_not_the_earlier_versions() {
        let mut ancestry = ancestry(&[vec![], vec![0], vec![1]]);
        ancestry.assume_trimmed(manifest(3), manifest(2));
        assert_eq!(ancestry.ancestors([manifest(3)]), HashSet::from([manifest(3)]));
        assert_eq!(ancestry.nearest(&[manifest(3)], 2), HashSet::from([1, 2, 3].map(manifest)));
    }
}
