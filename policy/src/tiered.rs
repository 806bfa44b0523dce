//! `tiered`: k-way merges of fragments of similar size.

use crate::{Group, Merge, Policy};

pub(crate) fn plan(group: &Group, candidates: &[usize], policy: &Policy) -> Vec<Merge> {
    let size = |input: usize| group.fragments[input].size;
    let mut rest = &candidates[..candidates.partition_point(|&input| size(input) <= group.capacity / 2)];
    let mut merges = Vec::new();
    let mut level = 0;
    while let Some(&smallest) = rest.first() {
        let bound = size(smallest).max(1).saturating_mul(policy.segments_per_merge.min(3) as u64);
        let (tier, larger) = rest.split_at(rest.partition_point(|&input| size(input) < bound).max(1));
        level += 1;
        let batches = tier.chunks_exact(policy.segments_per_merge);
        merges.extend(batches.map(|inputs| Merge::new(group, inputs.to_vec(), level, group.capacity)));
        rest = larger;
    }
    merges
}
