//! Changing a paged spatial index by copying only the paths that a change touches.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use ciborium::Value;

use super::entry::{Cell, Entry};
use crate::codec::cbor;
use crate::codec::pages::{Body, Page, split_evenly};

const LEAF_BYTES: usize = 16_384;
const MAX_CHILDREN: usize = 256;

type Tree = Arc<Page<Entry>>;

/// Adds the entries of the cell `wanted` to `found`.
pub fn find_cell(page: &Tree, wanted: Cell, found: &mut Vec<Entry>) {
    found.extend(page.list.of_cell(wanted));
    let candidates = &page.children[page.children.partition_point(|child| child.last.cell < wanted)..];
    for child in candidates.iter().take_while(|child| child.first.cell <= wanted) {
        find_cell(child, wanted, found);
    }
}

pub fn widest(root: &Tree) -> u64 {
    root.walk().map(|page| page.children.len() as u64).max().unwrap_or(0)
}

fn page_value(modality: &str, body: &Body<Entry>) -> Value {
    let coverage = body.coverage();
    let child_value = |child: &Tree| {
        let (first, last) = (child.first.cell.to_string(), child.last.cell.to_string());
        let (start, end) = (child.coverage.start, child.coverage.end);
        Value::Array(vec![
            start.into(),
            end.into(),
            child.hash.into(),
            child.entries.rows.into(),
            first.into(),
            last.into(),
        ])
    };
    let (kind, entries) = match body {
        Body::Leaf(entries) => ("leaf", cbor::list(entries.iter().map(|entry| entry.to_leaf_value(coverage.start)))),
        Body::Internal(children) => ("internal", cbor::list(children.iter().map(child_value))),
    };
    cbor::map([
        ("type", kind.into()),
        ("t_max", coverage.end.into()),
        ("t_min", coverage.start.into()),
        ("entries", entries),
        ("modality", modality.into()),
    ])
}

fn page(modality: &str, body: Body<Entry>) -> Tree {
    let value = page_value(modality, &body);
    Page::create(body, value)
}

/// Fills leaves greedily, as the SDK does.
fn leaves(modality: &str, mut entries: &[Entry]) -> Vec<Tree> {
    let fits = |entries: &[Entry]| {
        cbor::encode_as_is(&page_value(modality, &Body::Leaf(entries.to_vec()))).len() <= LEAF_BYTES
    };
    let mut leaves = Vec::new();
    while !entries.is_empty() {
        // An entry holds at least a hash.
        let counts: Vec<usize> = (1..=entries.len().min(LEAF_BYTES / 33)).collect();
        let count = if fits(&entries[..counts.len()]) {
            counts.len()
        } else {
            counts.partition_point(|&count| fits(&entries[..count]))
        };
        let (taken, rest) = entries.split_at(count.max(1));
        leaves.push(page(modality, Body::Leaf(taken.to_vec())));
        entries = rest;
    }
    leaves
}

fn parents(modality: &str, children: Vec<Tree>, most: usize) -> Vec<Tree> {
    split_evenly(children, most).into_iter().map(|children| page(modality, Body::Internal(children))).collect()
}

fn root_over(modality: &str, mut level: Vec<Tree>) -> Option<Tree> {
    while level.len() > 1 {
        level = parents(modality, level, MAX_CHILDREN);
    }
    level.pop()
}

/// The tree with the entries of each of `cells` replaced; `None` if no entry is left.
/// As in the SDK, a cell goes into the last leaf that held it, and nothing is rebalanced.
pub fn replace_cells(modality: &str, root: &Tree, cells: &BTreeMap<Cell, Vec<Entry>>) -> Option<Tree> {
    root_over(modality, replace_below(modality, root, cells, None, None))
}

/// The pages that take the place of `tree`, which receives the cells from `from` up to but not including `until`.
fn replace_below(
    modality: &str,
    tree: &Tree,
    cells: &BTreeMap<Cell, Vec<Entry>>,
    from: Option<Cell>,
    until: Option<Cell>,
) -> Vec<Tree> {
    let mut received = cells
        .range((from.map_or(Bound::Unbounded, Bound::Included), Bound::Unbounded))
        .take_while(|(cell, _)| until.is_none_or(|until| **cell < until))
        .peekable();
    if received.peek().is_none() && cells.range(tree.first.cell..=tree.last.cell).next().is_none() {
        return vec![tree.clone()];
    }
    let children = &tree.children;
    if children.is_empty() {
        let untouched = tree.list.iter().filter(|entry| !cells.contains_key(&entry.cell));
        let mut entries: Vec<Entry> = untouched.chain(received.flat_map(|(_, entries)| entries).copied()).collect();
        entries.sort_by_key(|entry| entry.cell);
        return leaves(modality, &entries);
    }
    let replace = |(position, child): (usize, &Tree)| {
        let from = if position == 0 { from } else { Some(child.first.cell) };
        let until = children.get(position + 1).map(|next| next.first.cell).or(until);
        replace_below(modality, child, cells, from, until)
    };
    parents(modality, children.iter().enumerate().flat_map(replace).collect(), children.len().max(MAX_CHILDREN))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::codec::hash::Hash;
    use crate::codec::objects::Coverage;

    fn entries(cell: u64, count: u64) -> Vec<Entry> {
        let entry = |start: u64| {
            let bucket = Hash::of(&(cell << 32 | start).to_le_bytes());
            Entry {
                cell: Cell::new(cell, 8),
                range: Coverage::of_anchors(start, start),
                bytes: 200,
                bucket,
                vectors: None,
            }
        };
        (0..count).map(entry).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn replacing_cells_equals_replacing_them_in_a_map(
            before in prop::collection::btree_map(0..40u64, 1..700u64, 1..12),
            changes in prop::collection::btree_map(0..40u64, 0..500u64, 0..12),
        ) {
            let as_cells = |counts: BTreeMap<u64, u64>| -> BTreeMap<Cell, Vec<Entry>> {
                counts.into_iter().map(|(cell, count)| (Cell::new(cell, 8), entries(cell, count))).collect()
            };
            let (mut model, changes) = (as_cells(before), as_cells(changes));
            let root = root_over("m", leaves("m", &model.values().flatten().copied().collect::<Vec<_>>())).unwrap();
            let root = replace_cells("m", &root, &changes);
            model.extend(changes);
            let entries = root.iter().flat_map(Page::walk).flat_map(|page| page.list.iter());
            prop_assert!(entries.eq(model.values().flatten().copied()));
            for (key, expected) in &model {
                let mut found = Vec::new();
                root.iter().for_each(|root| find_cell(root, *key, &mut found));
                prop_assert_eq!(&found, expected);
            }
        }
    }
}
