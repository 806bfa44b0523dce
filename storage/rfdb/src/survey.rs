//! A database version as the pipeline sees it.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use compactd_policy::{Fragment, Group};
use compactd_storage::{Field, Reading, Result, Store, Upkeep, UpkeepKind};

use crate::codec::manifest::{Descriptor, Kind, Manifest};
use crate::codec::stamp::Stamp;

/// The one merge of this format, which leaves a strategy no choice.
const FOLD: UpkeepKind = UpkeepKind { name: "fold", is_compaction: true };

/// Each shard's nodes and edges are a group to show. No strategy applies to them: the only work is the fold of all.
pub fn describe(store: &Store, manifest: &Manifest, threshold: usize) -> Result<Field> {
    let mut fragments = Vec::new();
    let mut groups: BTreeMap<String, Vec<Fragment>> = BTreeMap::new();
    for segment in manifest.segments() {
        let kind = if segment.segment_type == Kind::Nodes { "nodes" } else { "edges" };
        let fragment = fragment(store, segment)?;
        groups.entry(format!("{:02}/{kind}", segment.shard_id)).or_default().push(fragment);
        fragments.push(fragment);
    }
    let mut level0: BTreeMap<u16, usize> = BTreeMap::new();
    manifest.level0().for_each(|segment| *level0.entry(segment.shard_id).or_default() += 1);
    let is_due = level0.values().any(|&count| count >= threshold) || (threshold == 1 && manifest.tombstones() > 0);

    let mut all = Group { key: "all shards".to_owned(), fragments, capacity: 0 };
    all.capacity = all.bytes().div_ceil(groups.len().max(1) as u64);
    Ok(Field {
        name: "graph".to_owned(),
        modality: "nodes and edges".to_owned(),
        kind: "graph",
        cells: groups.len() as u64,
        groups: groups.into_iter().map(|(key, fragments)| Group { key, fragments, capacity: u64::MAX }).collect(),
        upkeep: vec![Upkeep { kind: FOLD, group: all, due_at: is_due.then_some(Duration::ZERO) }],
        readings: vec![Reading::new(
            "stored_tombstones",
            "Tombstones that the dataset keeps.",
            manifest.tombstones() as f64,
        )],
        ..Field::default()
    })
}

fn fragment(store: &Store, segment: &Descriptor) -> Result<Fragment> {
    // A restored database has the same ids, and must not wait out the failures of the one that it replaces.
    let mut identity = DefaultHasher::new();
    (segment.segment_id, Stamp::of(store, &segment.key()?)?).hash(&mut identity);
    Ok(Fragment {
        size: segment.byte_size,
        bytes: segment.byte_size,
        identity: identity.finish(),
        is_held: true,
        ..Fragment::default()
    })
}
