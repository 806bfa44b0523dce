//! Folds every segment into one level-1 segment per shard and kind, without the lock.
//!
//! All shards go together. A record's copies can be in different shards, and a tombstone may only be cleared once no
//! segment holds its key: the server's own compaction goes shard by shard, and gets both wrong.

mod copies;
mod inputs;
#[cfg(test)]
mod tests;
mod winners;

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::{Edit, Entropy, Key, Output, Result, RowAccount, RowCount, Task, TaskIo, json};
use serde::{Deserialize, Serialize};

use crate::codec::manifest::{Descriptor, Kind, Level, Manifest};
use crate::codec::segment::SegmentWriter;
use crate::merge::inputs::Digest;
pub use crate::merge::inputs::Digested;
use crate::merge::winners::Winners;
use crate::{planted, verify};

/// What the writer of a shard gets however small its share is. In less it would do little but spill.
const MIN_WRITER_MEMORY: usize = 64 << 10;

/// The body of an edit.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Folded {
    /// The version that was folded.
    pub version: u64,
    /// The id and size of each segment.
    pub inputs: Vec<(u64, u64)>,
    /// The [`Digest`] of the inputs. `None` in a job result of a release that kept none.
    pub digest: Option<String>,
    pub outputs: Vec<(Key, Descriptor)>,
}

impl Folded {
    pub fn of(edit: &Edit) -> Result<Folded> {
        json::parse("an edit", &edit.detail)
    }

    /// Checks the stored outputs as `verify` checks level 1, and counts their rows.
    pub async fn check_outputs(&self, io: &TaskIo) -> Result<RowCount> {
        let mut written = RowCount::default();
        for (key, descriptor) in &self.outputs {
            written += verify::check_segment(io, key, descriptor, Level::One).await?;
        }
        Ok(written)
    }

    /// Whether the outputs are the fold of `current`. It reads every segment of that version, unless `known`, which
    /// is from this process's last fold, shows that they are the files that were folded.
    pub async fn is_fold_of(&self, current: &Manifest, known: Option<&Digested>, io: &TaskIo) -> Result<bool> {
        if self.version != current.version || self.inputs != ids_and_sizes(current) {
            return Ok(false);
        }
        if let Some(known) = known
            && self.digest.as_ref() == Some(&known.digest)
            && known.still_holds(io.store(), current).await?
        {
            return Ok(true);
        }
        match &self.digest {
            Some(digest) => Ok(*digest == Digest::of_version(io, current).await?),
            // Only the records can show what was folded, and whether the right copy of each was kept.
            None => Ok(self.check_outputs(io).await? == live_rows(io, current).await?),
        }
    }
}

fn ids_and_sizes(manifest: &Manifest) -> Vec<(u64, u64)> {
    manifest.segments().map(|segment| (segment.segment_id, segment.byte_size)).collect()
}

/// The records that the server reads in a version.
async fn live_rows(io: &TaskIo, manifest: &Manifest) -> Result<RowCount> {
    let mut live = RowCount::default();
    let mut digest = Digest::new(manifest)?;
    for kind in [Kind::Nodes, Kind::Edges] {
        let mut copies = copies::sort(io, manifest, kind, &mut digest, &mut RowCount::default()).await?;
        let mut winners = Winners::new(manifest, kind);
        while let Some(item) = copies.item() {
            if let Some(winner) = winners.pick(item)? {
                live.add_row(winner.fingerprint);
            }
            copies.advance().await?;
        }
    }
    Ok(live)
}

pub async fn fold(task: &Task, io: &TaskIo, entropy: &Entropy) -> Result<(Edit, Digested)> {
    let manifest = task.survey.snapshot::<Manifest>()?;
    verify::check_manifest(io.store(), manifest).await?;
    let mut digest = Digest::new(manifest)?;
    let mut account = RowAccount::default();
    // Nothing is named before all is merged, so a refused segment leaves nothing behind.
    let mut merged = Vec::new();
    for kind in [Kind::Nodes, Kind::Edges] {
        merged.extend(fold_kind(io, manifest, kind, &mut digest, &mut account).await?);
    }
    let digested = digest.finish(manifest)?;
    let (mut staged, mut outputs) = (Vec::new(), Vec::new());
    for (output, descriptor) in merged {
        // An output waits for its id, which can only be chosen under the lock.
        let key = io.store().staged_key(&format!("{:016x}.seg", entropy.draw()))?;
        staged.push(io.keep(key.clone(), output).await?);
        outputs.push((key, descriptor));
    }
    let records = |kind| {
        outputs.iter().filter(|(_, output)| output.segment_type == kind).map(|(_, output)| output.record_count).sum()
    };
    let shards = manifest.segments().map(|segment| segment.shard_id).collect::<BTreeSet<_>>().len() as u64;
    let counts =
        [("shards_merged", shards), ("nodes_merged", records(Kind::Nodes)), ("edges_merged", records(Kind::Edges))];
    let folded = Folded {
        version: manifest.version,
        inputs: ids_and_sizes(manifest),
        digest: Some(digested.digest.clone()),
        outputs,
    };
    let edit = Edit {
        field: task.field().name.clone(),
        group: task.group().key.clone(),
        cells: task.field().cells,
        fragments: folded.inputs.len() as u64,
        counts: counts.map(|(name, count)| (name.to_owned(), count)).into(),
        rows: Some(account),
        outputs: staged,
        detail: json::encode(&folded)?.into(),
    };
    Ok((edit, digested))
}

/// Writes one segment for each shard that has a winner.
async fn fold_kind(
    io: &TaskIo,
    manifest: &Manifest,
    kind: Kind,
    digest: &mut Digest,
    account: &mut RowAccount,
) -> Result<Vec<(Output, Descriptor)>> {
    let mut copies = copies::sort(io, manifest, kind, digest, &mut account.read).await?;
    let (mut writers, writer_of_input) = writers(io, manifest, kind, io.memory() / 2);
    let mut winners = Winners::new(manifest, kind);
    while let Some(item) = copies.item() {
        if let Some(mut winner) = winners.pick(item)? {
            let writer = &mut writers[writer_of_input[winner.input as usize]];
            planted::in_record(&mut winner.record);
            if !planted::drops_row(writer.records()) {
                writer.push(&winner.record).await?;
            }
        }
        copies.advance().await?;
    }
    winners.add_dropped_to(account);
    // Its half of the memory goes to each writer in turn.
    drop(copies);

    let mut outputs = Vec::new();
    for writer in writers {
        if writer.records() > 0 {
            let mut output = io.create()?;
            let mut descriptor = writer.finish(io, io.memory() / 2, &mut output).await?;
            planted::in_segment(&mut output, &mut descriptor)?;
            outputs.push((output, descriptor));
        }
    }
    Ok(outputs)
}

/// A writer for each shard, in order, and for each input the position of its writer. They share `memory` by the sizes
/// of their inputs.
fn writers(io: &TaskIo, manifest: &Manifest, kind: Kind, memory: usize) -> (Vec<SegmentWriter>, Vec<usize>) {
    let mut bytes_by_shard: BTreeMap<u16, f64> = BTreeMap::new();
    for (_, input) in manifest.by_precedence(kind) {
        *bytes_by_shard.entry(input.shard_id).or_default() += input.byte_size as f64;
    }
    let memory_per_byte = memory as f64 / bytes_by_shard.values().sum::<f64>();
    let writer = |(&shard_id, bytes): (&u16, &f64)| {
        SegmentWriter::new(io, kind, shard_id, MIN_WRITER_MEMORY.max((bytes * memory_per_byte) as usize))
    };
    let position = |(_, input): (Level, &Descriptor)| bytes_by_shard.range(..input.shard_id).count();
    (bytes_by_shard.iter().map(writer).collect(), manifest.by_precedence(kind).map(position).collect())
}
