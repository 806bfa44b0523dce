//! `full`: rewrite a whole group into as few fragments as the format allows.

use crate::{Group, Merge};

pub(crate) fn plan(group: &Group, candidates: &[usize], threshold: usize) -> Vec<Merge> {
    let merge = Merge::new(group, candidates.to_vec(), 1, group.capacity);
    if merge.reads_saved() >= threshold { vec![merge] } else { Vec::new() }
}
