//! Which merges go first, and which wait for a later round.

use crate::Merge;

/// What a merge costs beyond its bytes, in bytes: its requests and syncs.
const FIXED_COST: f64 = 65_536.0;

/// Positions of the merges to run, best first: most reads saved per byte. They stay within `budget` bytes, except
/// that the best one always runs. Each round that a merge has waited doubles its worth, so none waits for ever.
pub fn rank<'a>(merges: impl Iterator<Item = (&'a Merge, u32)>, budget: u64) -> Vec<usize> {
    let worth = |merge: &Merge| (merge.reads_saved() as f64 + 0.5) / (merge.bytes as f64 + FIXED_COST);
    let scored = merges
        .enumerate()
        .map(|(position, (merge, waited))| (worth(merge).log2() + f64::from(waited), position, merge.bytes));
    let mut scored: Vec<_> = scored.collect();
    scored.sort_by(|left, right| right.0.total_cmp(&left.0));
    let mut spent = 0u64;
    let admitted = scored.into_iter().enumerate().take_while(|(place, (_, _, bytes))| {
        spent = spent.saturating_add(*bytes);
        *place == 0 || spent <= budget
    });
    admitted.map(|(_, (_, position, _))| position).collect()
}
