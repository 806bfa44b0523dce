//! Folds every segment into one level-1 segment per shard and kind, without the lock.
//!
//! All shards go together. A record's copies can be in different shards, and a tombstone may only be cleared once no
//! segment holds its key: the server's own compaction goes shard by shard, and gets both wrong.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use compactd_storage::{Edit, Entropy, Error, JobIo, Key, Output, Result, Task, json};
use serde::{Deserialize, Serialize};

use crate::manifest::{Descriptor, Kind, Manifest};
use crate::segment::Segment;
use crate::segment_writer::encode;

/// Outputs wait here for their ids, which can only be chosen under the lock.
pub const STAGED: &str = "compactd/staged";

/// The body of an edit.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Folded {
    pub version: u64,
    /// Ids and sizes, which tell another database at the same version from the one that was folded.
    pub inputs: Vec<(u64, u64)>,
    pub outputs: Vec<(Key, Descriptor)>,
}

pub fn inputs(manifest: &Manifest) -> Vec<(u64, u64)> {
    manifest.segments().map(|segment| (segment.segment_id, segment.byte_size)).collect()
}

pub async fn read_segment(io: &JobIo, descriptor: &Descriptor) -> Result<Vec<u8>> {
    let mut reader = io.open(descriptor.key()?, descriptor.byte_size, 0).await?;
    let mut bytes = vec![0; descriptor.byte_size as usize];
    reader.read(&mut bytes).await.map(|()| bytes)
}

pub fn parse_segment<'a>(descriptor: &Descriptor, bytes: &'a [u8]) -> Result<Segment<'a>> {
    match Segment::parse(bytes, descriptor.segment_type) {
        Ok(segment) if segment.records as u64 == descriptor.record_count => Ok(segment),
        Ok(_) => Err(Error::damaged(descriptor.key()?, "it does not have as many records as the manifest says")),
        Err(cause) => Err(Error::damaged(descriptor.key()?, cause)),
    }
}

pub async fn fold(task: &Task, io: &JobIo, entropy: &Entropy) -> Result<Edit> {
    let manifest = task.survey.snapshot::<Manifest>()?;
    // Nothing is named before all is merged, so a refused segment leaves nothing behind.
    let mut merged = fold_kind(io, manifest, Kind::Nodes).await?;
    merged.extend(fold_kind(io, manifest, Kind::Edges).await?);
    let (mut staged, mut outputs) = (Vec::new(), Vec::new());
    for (output, descriptor) in merged {
        let key = Key::new(format!("{STAGED}/{:016x}.seg", entropy.draw()))?;
        staged.push(io.keep(key.clone(), output).await?);
        outputs.push((key, descriptor));
    }
    let records = |kind| {
        outputs.iter().filter(|(_, output)| output.segment_type == kind).map(|(_, output)| output.record_count).sum()
    };
    let shards = manifest.segments().map(|segment| segment.shard_id).collect::<BTreeSet<_>>().len() as u64;
    let counts =
        [("shards_merged", shards), ("nodes_merged", records(Kind::Nodes)), ("edges_merged", records(Kind::Edges))];
    let folded = Folded { version: manifest.version, inputs: inputs(manifest), outputs };
    Ok(Edit {
        field: task.field().name.clone(),
        group: task.group().key.clone(),
        cells: task.field().cells,
        fragments: folded.inputs.len() as u64,
        counts: counts.map(|(name, count)| (name.to_owned(), count)).into(),
        rows: None,
        outputs: staged,
        detail: json::encode(&folded)?,
    })
}

async fn fold_kind(io: &JobIo, manifest: &Manifest, kind: Kind) -> Result<Vec<(Output, Descriptor)>> {
    let descriptors: Vec<&Descriptor> = manifest.by_precedence(kind).collect();
    let mut contents = Vec::new();
    for descriptor in &descriptors {
        if descriptor.segment_type != kind {
            return Err(Error::damaged(descriptor.key()?, "the manifest lists it among segments of the other kind"));
        }
        contents.push(read_segment(io, descriptor).await?);
    }
    let segments = descriptors
        .iter()
        .zip(&contents)
        .map(|(descriptor, bytes)| parse_segment(descriptor, bytes))
        .collect::<Result<Vec<_>>>()?;

    let mut outputs = Vec::new();
    let mut shards: BTreeMap<u16, Vec<Copy>> = BTreeMap::new();
    winners(manifest, kind, &segments)
        .into_iter()
        .for_each(|winner| shards.entry(descriptors[winner.segment as usize].shard_id).or_default().push(winner));
    for (shard, winners) in shards {
        let records = winners.iter().map(|winner| segments[winner.segment as usize].record(winner.row as usize));
        let (bytes, descriptor) = encode(kind, shard, records).map_err(Error::refused)?;
        let mut output = io.create()?;
        output.append(&bytes).await?;
        outputs.push((output, descriptor));
    }
    Ok(outputs)
}

/// One stored copy of a record.
struct Copy {
    /// The node's id or the edge's source, which nearly always decides the order without a look into the segment.
    id: u128,
    segment: u32,
    row: u32,
}

/// The copy that counts of each record that is not deleted, in key order. `segments` are in order of precedence.
fn winners(manifest: &Manifest, kind: Kind, segments: &[Segment]) -> Vec<Copy> {
    let rest_of_key = |copy: &Copy| {
        let (segment, row) = (&segments[copy.segment as usize], copy.row as usize);
        if kind == Kind::Nodes { (0, "") } else { (segment.number(1, row), segment.string(0, row)) }
    };
    let mut copies = Vec::with_capacity(segments.iter().map(|segment| segment.records).sum());
    for (position, segment) in (0..).zip(segments) {
        copies.extend((0..segment.records).map(|row| Copy {
            id: segment.number(0, row),
            segment: position,
            row: row as u32,
        }));
    }
    let tie_break = |copy: &Copy| (rest_of_key(copy), copy.segment, std::cmp::Reverse(copy.row));
    copies.sort_unstable_by(|left, right| left.id.cmp(&right.id).then_with(|| tie_break(left).cmp(&tie_break(right))));
    copies.dedup_by(|later, first| later.id == first.id && rest_of_key(later) == rest_of_key(first));

    let deleted: HashSet<(u128, (u128, &str))> = match kind {
        Kind::Nodes => manifest.tombstoned_node_ids.iter().map(|&id| (id, (0, ""))).collect(),
        Kind::Edges => manifest
            .tombstoned_edge_keys
            .iter()
            .map(|(src, dst, edge_type)| (*src, (*dst, edge_type.as_str())))
            .collect(),
    };
    copies.retain(|copy| deleted.is_empty() || !deleted.contains(&(copy.id, rest_of_key(copy))));
    copies
}
