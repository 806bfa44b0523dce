//! A database version as the pipeline sees it.

use std::collections::BTreeMap;
use std::time::Duration;

use compactd_policy::{Fragment, Group};
use compactd_storage::{Chore, ChoreKind, Field, Reading};

use crate::manifest::{Descriptor, Kind, Manifest};

/// Each shard's nodes and edges are a group to show. No strategy applies to them: the only work is the fold of all.
pub fn describe(manifest: &Manifest, threshold: usize) -> Field {
    let fragment = |segment: &Descriptor| Fragment {
        size: segment.byte_size,
        bytes: segment.byte_size,
        identity: segment.segment_id,
        is_held: true,
        ..Fragment::default()
    };
    let mut groups: BTreeMap<String, Vec<Fragment>> = BTreeMap::new();
    for segment in manifest.segments() {
        let kind = if segment.segment_type == Kind::Nodes { "nodes" } else { "edges" };
        groups.entry(format!("{:02}/{kind}", segment.shard_id)).or_default().push(fragment(segment));
    }
    let mut level0: BTreeMap<u16, usize> = BTreeMap::new();
    manifest.level0().for_each(|segment| *level0.entry(segment.shard_id).or_default() += 1);
    let is_due = level0.values().any(|&count| count >= threshold) || (threshold == 1 && manifest.tombstones() > 0);

    let mut all =
        Group { key: "all shards".to_owned(), fragments: manifest.segments().map(fragment).collect(), capacity: 0 };
    all.capacity = all.bytes().div_ceil(groups.len().max(1) as u64);
    Field {
        name: "graph".to_owned(),
        modality: "nodes and edges".to_owned(),
        kind: "graph",
        cells: groups.len() as u64,
        groups: groups.into_iter().map(|(key, fragments)| Group { key, fragments, capacity: u64::MAX }).collect(),
        chores: vec![Chore { kind: ChoreKind::Fold, group: all, due_at: is_due.then_some(Duration::ZERO) }],
        readings: vec![Reading::tombstones(manifest.tombstones() as f64)],
        ..Field::default()
    }
}
