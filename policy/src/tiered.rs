//! `tiered`: k-way merges of fragments of similar size.

use crate::{Group, Merge, Policy};

/// Sizes within this factor count as similar: wide enough for uneven appends, and narrower than a merge's growth.
const SIMILAR: usize = 3;

/// `candidates` are in order of size.
pub(crate) fn plan(group: &Group, candidates: &[usize], policy: &Policy) -> Vec<Merge> {
    let size = |input: usize| group.fragments[input].size;
    let enough = policy.leftover_threshold();
    let mut rest = group.split_finished(candidates).0;
    let mut merges = Vec::new();
    for level in 1.. {
        let Some(&smallest) = rest.first() else { break };
        let bound = size(smallest).max(1).saturating_mul(enough.min(SIMILAR) as u64);
        let (tier, larger) = rest.split_at(rest.partition_point(|&input| size(input) < bound).max(1));
        // Neighbours in time go together, so that outputs overlap as little as their inputs allow.
        let tier = group.in_span_order(tier);
        let batches = tier.chunks(policy.segments_per_merge).filter(|inputs| inputs.len() >= enough);
        merges.extend(batches.map(|inputs| policy.merge(group, inputs.to_vec(), level)));
        rest = larger;
    }
    merges
}
