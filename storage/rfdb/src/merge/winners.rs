//! Picks the copy of each record that the server reads, and accounts for the others.

use std::collections::HashSet;

use compactd_storage::{RowAccount, RowCount};

use crate::codec::manifest::{Kind, Manifest};
use crate::codec::segment::RecordKey;
use crate::merge::inputs::Input;

/// One stored copy of a record.
#[derive(Clone, Copy)]
pub struct StoredCopy {
    /// The node's id or the edge's source, which nearly always decides the order without a look into the segment.
    id: u128,
    /// The position of its segment among the inputs.
    pub input: u32,
    pub row: u32,
    pub fingerprint: u64,
}

/// The keys that a version's tombstones hide, in whatever segment.
pub fn deleted_keys(manifest: &Manifest, kind: Kind) -> HashSet<RecordKey<'_>> {
    match kind {
        Kind::Nodes => manifest.tombstoned_node_ids.iter().map(|&id| (id, 0, "")).collect(),
        Kind::Edges => manifest.tombstoned_edge_keys.iter().map(|(src, dst, name)| (*src, *dst, &**name)).collect(),
    }
}

/// The copy that counts of each record that is not deleted, in key order.
///
/// The server reads the first copy that it meets: it goes through `inputs` in order, and through each from the top.
pub fn winners(inputs: &[Input], deleted: &HashSet<RecordKey>, account: &mut RowAccount) -> Vec<StoredCopy> {
    let mut copies = Vec::with_capacity(inputs.iter().map(|input| input.segment.records).sum());
    for (input, Input { shard_id, segment }) in (0..).zip(inputs) {
        for (row, fingerprint) in segment.fingerprints(*shard_id).into_iter().enumerate() {
            account.read.add_row(fingerprint);
            copies.push(StoredCopy { id: segment.number(0, row), input, row: row as u32, fingerprint });
        }
    }
    let key = |copy: &StoredCopy| inputs[copy.input as usize].segment.key(copy.row as usize);
    let tie_break = |copy: &StoredCopy| (key(copy), copy.input, copy.row);
    copies.sort_unstable_by(|left, right| left.id.cmp(&right.id).then_with(|| tie_break(left).cmp(&tie_break(right))));

    let mut hidden = RowCount::default();
    let mut repeated = RowCount::default();
    let mut superseded = RowCount::default();
    let mut winner: Option<StoredCopy> = None;
    copies.retain(|copy| {
        let dropped = match &winner {
            _ if !deleted.is_empty() && deleted.contains(&key(copy)) => &mut hidden,
            Some(winner) if winner.id == copy.id && key(winner) == key(copy) => {
                if winner.input == copy.input {
                    &mut repeated
                } else {
                    &mut superseded
                }
            }
            _ => {
                winner = Some(*copy);
                return true;
            }
        };
        dropped.add_row(copy.fingerprint);
        false
    });
    for (reason, count) in [("deleted", hidden), ("duplicate", repeated), ("superseded", superseded)] {
        if count.rows > 0 {
            *account.dropped_as(reason) += count;
        }
    }
    copies
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::manifest::Level;
    use crate::codec::segment::{Record, Segment, encode};

    /// The segment and row of each winner, and the account.
    fn pick(kind: Kind, segments: &[&[RecordKey<'static>]], deleted: &[RecordKey]) -> (Vec<(u32, u32)>, RowAccount) {
        let record = |&(id, dst, name): &RecordKey<'static>| Record { numbers: [id, dst], strings: [name; 5] };
        let encoded: Vec<_> = segments.iter().map(|keys| encode(kind, 0, keys.iter().map(record)).unwrap()).collect();
        let inputs: Vec<Input> = encoded
            .iter()
            .map(|(bytes, descriptor)| Segment::parse_checked(bytes, descriptor, Level::Zero).unwrap())
            .map(|segment| Input { shard_id: 0, segment })
            .collect();
        let mut account = RowAccount::default();
        let winners = winners(&inputs, &deleted.iter().copied().collect(), &mut account);
        (winners.iter().map(|winner| (winner.input, winner.row)).collect(), account)
    }

    #[test]
    fn the_first_row_of_the_first_segment_wins_and_the_others_are_accounted_for() {
        let node = |id| (id, 0, "");
        let (winners, account) =
            pick(Kind::Nodes, &[&[node(2), node(3), node(2)], &[node(2), node(1), node(3)]], &[node(3)]);

        assert_eq!(winners, [(1, 1), (0, 0)]);
        assert_eq!(account.read.rows, 6);
        let dropped: Vec<_> = account.dropped.iter().map(|(reason, count)| (reason.as_str(), count.rows)).collect();
        assert_eq!(dropped, [("deleted", 2), ("duplicate", 1), ("superseded", 1)]);
    }

    #[test]
    fn edges_are_told_apart_by_both_ends_and_their_type() {
        let edges = [(1, 2, "b"), (1, 3, "a"), (1, 2, "a"), (1, 2, "b"), (1, 2, "c")];

        assert_eq!(pick(Kind::Edges, &[&edges], &[(1, 2, "c")]).0, [(0, 2), (0, 0), (0, 1)]);
    }
}
