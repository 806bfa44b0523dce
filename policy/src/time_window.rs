//! `time-window`: an open window is tiered; a closed one is merged once and then left alone.
//!
//! Newer data closes a window, not the clock: anchors may be counters, or a backfill of the distant past.

use std::collections::BTreeMap;

use crate::{Group, Merge, Moment, Policy, tiered};

/// `candidates` are in order of size.
pub(crate) fn plan(group: &Group, candidates: &[usize], policy: &Policy, moment: Moment) -> Vec<Merge> {
    let unit = policy.anchor_unit.as_nanos().max(1);
    let width = (policy.window.as_nanos() / unit).max(1);
    // By the newest anchor, so that a merge's output stays in the window of its inputs.
    let mut windows: BTreeMap<u128, Vec<usize>> = BTreeMap::new();
    for &input in candidates {
        windows.entry(u128::from(group.fragments[input].span.last) / width).or_default().push(input);
    }
    // A stray anchor in the future must not close the window that is really being written.
    let current = moment.now.as_nanos() / unit / width;
    let open = [windows.keys().next_back(), windows.range(..=current).next_back().map(|(window, _)| window)];
    let is_writer_gone = moment.quiet_for >= policy.window;

    let plan_window = |(window, inputs): (&u128, &Vec<usize>)| {
        if open.contains(&Some(window)) && !is_writer_gone {
            return tiered::plan(group, inputs, policy);
        }
        vec![Merge::new(group, group.split_finished(inputs).0.to_vec(), 2, group.capacity)]
    };
    windows.iter().flat_map(plan_window).filter(|merge| merge.reads_saved() > 0).collect()
}
