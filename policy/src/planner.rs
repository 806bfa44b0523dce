//! Turns one group into merges.

use crate::{Group, Merge, Policy, Strategy, full, tiered};

/// The merges that `policy` wants in `group` now. They share no input.
pub fn plan_group(group: &Group, policy: &Policy) -> Vec<Merge> {
    let mut candidates: Vec<usize> = (0..group.fragments.len()).collect();
    candidates.sort_by_key(|&input| group.fragments[input]);
    match policy.strategy {
        Strategy::Full => full::plan(group, &candidates, policy),
        Strategy::Tiered => tiered::plan(group, &candidates, policy),
    }
}
