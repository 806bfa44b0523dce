//! Turns one group into merges.

use crate::{Group, Merge, Moment, Policy, Strategy, bounded, full, leveled, limits, tiered, time_window};

/// The fragments that may be merged, smallest first. The order depends only on the fragments, not on how the
/// format lists them.
fn candidates(group: &Group) -> Vec<usize> {
    let mut candidates: Vec<usize> =
        (0..group.fragments.len()).filter(|&input| !group.fragments[input].is_held).collect();
    candidates.sort_by_key(|&input| group.fragments[input]);
    candidates
}

/// The merges that `policy` wants in `group` now. They share no input.
pub fn plan_group(group: &Group, policy: &Policy, moment: Moment) -> Vec<Merge> {
    if group.fragments.len() < 2 {
        return Vec::new();
    }
    let candidates = candidates(group);
    let settles = policy.settle_after.is_some_and(|quiet| moment.quiet_for >= quiet);
    let mut merges = match policy.strategy {
        _ if settles => full::plan(group, &candidates, 1),
        Strategy::Full => full::plan(group, &candidates, policy.threshold),
        Strategy::Tiered => tiered::plan(group, &candidates, policy),
        Strategy::Leveled => leveled::plan(group, &candidates, policy),
        Strategy::TimeWindow => time_window::plan(group, &candidates, policy, moment),
        Strategy::Bounded => bounded::plan(group, &candidates, policy.ceiling().unwrap_or(usize::MAX)),
    };
    if let Some(ceiling) = policy.ceiling() {
        merges = limits::enforce_ceiling(group, &candidates, merges, ceiling);
    }
    merges.into_iter().flat_map(|merge| limits::enforce_caps(group, merge, policy)).collect()
}

/// The least work that changes the group, for a format that needs some rewrite to tidy its metadata.
pub fn cheapest_merge(group: &Group) -> Option<Merge> {
    let smallest = candidates(group).into_iter().take(2).collect();
    Some(Merge::new(group, smallest, 1, group.capacity)).filter(|merge| merge.reads_saved() > 0)
}
