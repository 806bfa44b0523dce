//! Which versions of a key a merge keeps.

use crate::codec::manifest::Sst;
use crate::codec::merger::Change;
use crate::settings::Settings;

/// Why a row or a tombstone is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// The same commit of the same key came before, as when a host flushes again what its WAL has replayed.
    Duplicate,
    /// A newer row hides it from every snapshot that is kept.
    Superseded,
    /// A newer tombstone does.
    Deleted,
    /// It is a tombstone with nothing left to hide.
    Tombstone,
}

impl Reason {
    /// Its name in the account of rows.
    pub fn name(self) -> &'static str {
        match self {
            Reason::Duplicate => "duplicate",
            Reason::Superseded => "superseded",
            Reason::Deleted => "deleted",
            Reason::Tombstone => "tombstone",
        }
    }
}

/// The commits that divide what a merge keeps from what it drops.
#[derive(Clone, Copy)]
pub struct Cutoffs {
    /// A snapshot at this commit or a later one reads the same after the merge.
    pub oldest_snapshot: u64,
    /// Below this commit, no row exists outside the merge, and none will arrive.
    pub settled_below: u64,
}

impl Cutoffs {
    /// For a merge of `inputs` in a table that also has `others`.
    pub fn new(settings: &Settings, inputs: &[&Sst], others: &[&Sst]) -> Cutoffs {
        // The host's clock can be ahead of this, which only means that more is kept.
        let newest = inputs.iter().chain(others).filter_map(|sst| sst.stats.as_ref()?.max_commit_ts).max().unwrap_or(0);
        let promised =
            settings.tombstone_margin.map_or(0, |margin| newest.saturating_add(1).saturating_sub(margin as u64));
        Cutoffs {
            oldest_snapshot: newest.saturating_sub(settings.history_commits as u64),
            settled_below: others.iter().map(|sst| sst.oldest_commit()).fold(promised, u64::min),
        }
    }

    /// The same history, for a pass that sees only some of the inputs.
    pub fn keeping_tombstones(self) -> Cutoffs {
        Cutoffs { settled_below: 0, ..self }
    }

    /// `None` keeps `change`. `newer` is the change of the same key that the merge met just before.
    pub fn reason_to_drop(&self, change: Change, newer: Option<Change>) -> Option<Reason> {
        if let Some(newer) = newer {
            if newer.commit == change.commit {
                return Some(Reason::Duplicate);
            }
            if newer.commit <= self.oldest_snapshot {
                return Some(if newer.is_tombstone { Reason::Deleted } else { Reason::Superseded });
            }
        }
        // Above the oldest snapshot, the rows beneath a tombstone are kept, and would come back without it.
        let hides_nothing = change.commit <= self.oldest_snapshot && change.commit < self.settled_below;
        (change.is_tombstone && hides_nothing).then_some(Reason::Tombstone)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMITS: u64 = 5;

    /// The commit of the row that a snapshot sees. `changes` are newest first.
    fn seen(changes: &[Change], snapshot: u64) -> Option<u64> {
        let change = changes.iter().find(|change| change.commit <= snapshot)?;
        (!change.is_tombstone).then_some(change.commit)
    }

    /// Every way in which each commit writes a key, deletes it or leaves it alone.
    fn all_histories() -> impl Iterator<Item = Vec<Change>> {
        (0..3u64.pow(COMMITS as u32)).map(|code| {
            let change = |commit: u64| match code / 3u64.pow(commit as u32) % 3 {
                0 => None,
                digit => Some(Change { commit, is_tombstone: digit == 2 }),
            };
            (0..COMMITS).rev().filter_map(change).collect()
        })
    }

    fn merged(changes: &[Change], cutoffs: Cutoffs) -> Vec<Change> {
        let mut kept = Vec::new();
        for (position, &change) in changes.iter().enumerate() {
            let newer = position.checked_sub(1).map(|before| changes[before]);
            if cutoffs.reason_to_drop(change, newer).is_none() {
                kept.push(change);
            }
        }
        kept
    }

    #[test]
    fn kept_snapshots_read_the_same_and_nothing_else_is_kept() {
        for changes in all_histories() {
            for oldest_snapshot in 0..COMMITS {
                for settled_below in 0..=COMMITS {
                    let kept = merged(&changes, Cutoffs { oldest_snapshot, settled_below });
                    for snapshot in oldest_snapshot..COMMITS {
                        assert_eq!(seen(&kept, snapshot), seen(&changes, snapshot));
                    }
                    assert!(kept.iter().filter(|change| change.commit <= oldest_snapshot).count() <= 1);
                }
            }
        }
    }

    #[test]
    fn a_tombstone_stays_until_it_is_settled() {
        let tombstone = Change { commit: 3, is_tombstone: true };
        let reason = |settled_below| Cutoffs { oldest_snapshot: 9, settled_below }.reason_to_drop(tombstone, None);
        assert_eq!([reason(3), reason(4)], [None, Some(Reason::Tombstone)]);
    }

    #[test]
    fn a_commit_that_was_flushed_twice_is_kept_once() {
        let row = Change { commit: 3, is_tombstone: false };
        assert_eq!(merged(&[row, row], Cutoffs { oldest_snapshot: 0, settled_below: 0 }).len(), 1);
    }
}
