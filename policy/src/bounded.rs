//! `bounded`: close to the least rewriting that keeps a group within its ceiling.
//!
//! For equal appends the best such schedules are binomial (Mathieu, Rajaraman, Young and Yousefi, "Competitive
//! Data-Structure Dynamization"): a fragment that shares `d` places with all smaller ones holds `C(x + d, d)` appends
//! after `x` rewrites, and is rewritten once they add up to its next such size. They count appends, which we cannot, so
//! `x` is worked out from the sizes.

use crate::{Group, Merge};

/// Appends are never quite equal, and a merge that comes late costs more than one that comes as much early.
const ENOUGH: f64 = 0.9;

/// `candidates` are in order of size.
pub(crate) fn plan(group: &Group, candidates: &[usize], ceiling: usize) -> Vec<Merge> {
    let growing = group.split_finished(candidates).0;
    let excess = growing.len().saturating_sub(ceiling);
    if excess == 0 {
        return Vec::new();
    }
    // What has come since the last merge is the best guess of what will come before the next.
    let unit = group.size_of(&growing[..excess]).max(1) as f64;
    let (mut last, mut smaller) = (excess, unit);
    for (position, places) in (excess..growing.len()).zip(1..) {
        let size = group.fragments[growing[position]].size as f64;
        if smaller >= ENOUGH * next_growth(size / unit, places) * unit {
            last = position;
        }
        smaller += size;
    }
    vec![Merge::new(group, growing[..=last].to_vec(), 1, group.capacity)]
}

/// By how many appends the schedule next enlarges a fragment of `appends`, which has `places` with all smaller ones.
fn next_growth(appends: f64, places: usize) -> f64 {
    let binomial = |rewrites: f64| (1..=places).map(|place| 1.0 + rewrites / place as f64).product::<f64>();
    let (mut fewer, mut more) = (0.0, appends);
    while more - fewer > 1e-3 * (1.0 + fewer) {
        let middle = fewer.midpoint(more);
        if binomial(middle) > appends { more = middle } else { fewer = middle }
    }
    appends * places as f64 / (fewer + 1.0)
}
