//! `leveled`: fresh fragments gather in level 0; in each level above it, fragments do not overlap.

use std::collections::BTreeMap;

use crate::{Group, Merge, Policy, Span};

/// `candidates` are in order of size.
pub(crate) fn plan(group: &Group, candidates: &[usize], policy: &Policy) -> Vec<Merge> {
    let (growing, finished) = group.split_finished(candidates);
    let size = |input: usize| group.fragments[input].size;
    // Level 0 ends where the output of a full level 0 begins, and each level holds `ratio` times more.
    let base =
        growing.first().map_or(1, |&smallest| size(smallest).max(1)).saturating_mul(policy.level0_trigger as u64);
    let bound = |level: u32| base.saturating_mul((policy.level_size_ratio as u64).saturating_pow(level));
    let mut levels: BTreeMap<u32, Vec<usize>> = BTreeMap::new();
    for &input in growing {
        levels.entry((0..64).find(|&level| size(input) < bound(level)).unwrap_or(64)).or_default().push(input);
    }
    let top = levels.keys().last().map_or(1, |level| level + 1);

    let mut merges = Vec::new();
    while let Some((level, mut inputs)) = levels.pop_first() {
        let is_full = match level {
            0 => inputs.len() >= policy.level0_trigger,
            _ => group.size_of(&inputs) >= bound(level),
        };
        if is_full {
            let span = group.span_of(&inputs);
            let above = levels.entry(level + 1).or_default();
            inputs.extend(above.extract_if(.., |input| group.fragments[*input].span.overlaps(span)));
            merges.push(policy.merge(group, inputs, level + 1));
        } else if level > 0 {
            merges.extend(overlapping_runs(group, &inputs).map(|run| policy.merge(group, run, level)));
        }
    }
    merges.extend(overlapping_runs(group, finished).map(|run| Merge::new(group, run, top, group.capacity)));
    merges
}

/// The sets of two or more fragments that are chained by overlaps.
fn overlapping_runs(group: &Group, inputs: &[usize]) -> impl Iterator<Item = Vec<usize>> + use<> {
    let mut runs: Vec<(Span, Vec<usize>)> = Vec::new();
    for input in group.in_span_order(inputs) {
        let span = group.fragments[input].span;
        match runs.last_mut().filter(|(covered, _)| covered.overlaps(span)) {
            Some((covered, run)) => {
                *covered = covered.join(span);
                run.push(input);
            }
            None => runs.push((span, vec![input])),
        }
    }
    runs.into_iter().map(|(_, run)| run).filter(|run| run.len() > 1)
}
