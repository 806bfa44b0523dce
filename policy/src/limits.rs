//! The limits that hold under every strategy: a ceiling on a group's fragments, and caps on one merge.

use std::collections::BTreeSet;

use crate::{Group, Merge, Policy};

/// Widens the plan so that the group ends up with at most `ceiling` fragments that could still grow.
/// Planned merges are joined too, which clears a large backlog in one rewrite rather than one per level.
pub(crate) fn enforce_ceiling(group: &Group, candidates: &[usize], merges: Vec<Merge>, ceiling: usize) -> Vec<Merge> {
    let planned: BTreeSet<usize> = merges.iter().flat_map(|merge| merge.inputs.iter().copied()).collect();
    let idle = candidates.iter().filter(|input| !planned.contains(input));
    let all = merges.into_iter().chain(idle.map(|&input| Merge::new(group, vec![input], 0, group.capacity)));
    let (mut growing, mut plan): (Vec<Merge>, Vec<Merge>) =
        all.partition(|merge| group.size_of(&merge.inputs) <= group.capacity / 2);
    if growing.len() > ceiling {
        growing.sort_by_cached_key(|merge| {
            (group.size_of(&merge.inputs), merge.inputs.iter().map(|&input| group.fragments[input]).min())
        });
        // Taking also those no larger than the sum so far leaves room, so that the next append does not start over.
        let (excess, mut sum) = (growing.len() - ceiling, 0u64);
        let taken = growing.iter().enumerate().take_while(|(position, merge)| {
            let size = group.size_of(&merge.inputs);
            let is_taken = *position <= excess || size <= sum;
            sum = sum.saturating_add(size);
            is_taken
        });
        let joined: Vec<Merge> = growing.drain(..taken.count()).collect();
        let level = joined.iter().map(|merge| merge.level).max().unwrap_or(0) + 1;
        plan.push(Merge::new(
            group,
            joined.into_iter().flat_map(|merge| merge.inputs).collect(),
            level,
            group.capacity,
        ));
    }
    plan.append(&mut growing);
    plan.retain(|merge| merge.inputs.len() > 1);
    plan
}

/// Cuts a merge that is over a cap into parts that are not, and keeps what makes progress.
pub(crate) fn enforce_caps(group: &Group, merge: Merge, policy: &Policy) -> Vec<Merge> {
    let fits = |inputs: usize, bytes: u64| {
        policy.max_merge_inputs.is_none_or(|most| inputs <= most)
            && policy.max_merge_bytes.is_none_or(|most| bytes <= most)
    };
    if fits(merge.inputs.len(), merge.bytes) {
        // A merge that saves no read was planned to remove overlaps, and does so only when it is whole.
        return Vec::from_iter((merge.inputs.len() > 1 && merge.outputs <= merge.inputs.len()).then_some(merge));
    }
    let mut inputs = merge.inputs;
    inputs.sort_by_key(|&input| group.fragments[input]);
    let mut parts: Vec<(u64, Vec<usize>)> = Vec::new();
    for input in inputs {
        let bytes = group.fragments[input].bytes;
        match parts.last_mut().filter(|(sum, part)| fits(part.len() + 1, sum.saturating_add(bytes))) {
            Some((sum, part)) => {
                *sum = sum.saturating_add(bytes);
                part.push(input);
            }
            None => parts.push((bytes, vec![input])),
        }
    }
    let parts = parts.into_iter().map(|(_, part)| Merge::new(group, part, merge.level, merge.output_size));
    parts.filter(|part| part.reads_saved() > 0).collect()
}
