//! Folds every segment into one level-1 segment per shard and kind, without the lock.
//!
//! All shards go together. A record's copies can be in different shards, and a tombstone may only be cleared once no
//! segment holds its key: the server's own compaction goes shard by shard, and gets both wrong.

mod inputs;
pub mod winners;

use std::collections::{BTreeMap, BTreeSet};

use compactd_storage::{Edit, Entropy, Error, Key, Output, Result, RowAccount, RowCount, Task, TaskIo, json};
use serde::{Deserialize, Serialize};

use crate::codec::manifest::{Descriptor, Kind, Level, Manifest};
use crate::codec::segment::encode;
use crate::merge::inputs::{Digest, Input, Inputs};
use crate::merge::winners::{StoredCopy, deleted_keys, winners};
use crate::{planted, verify};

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
            let bytes = verify::read_segment(io, key, descriptor).await?;
            for fingerprint in
                verify::check_segment(key, descriptor, Level::One, &bytes)?.fingerprints(descriptor.shard_id)
            {
                written.add_row(fingerprint);
            }
        }
        Ok(written)
    }

    /// Whether the outputs are the fold of `current`. It reads every segment of that version.
    pub async fn is_fold_of(&self, current: &Manifest, io: &TaskIo) -> Result<bool> {
        if self.version != current.version || self.inputs != ids_and_sizes(current) {
            return Ok(false);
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
        let inputs = Inputs::read(io, manifest, kind, &mut digest).await?;
        for winner in winners(&inputs.check()?, &deleted_keys(manifest, kind), &mut RowAccount::default()) {
            live.add_row(winner.fingerprint);
        }
    }
    Ok(live)
}

pub async fn fold(task: &Task, io: &TaskIo, entropy: &Entropy) -> Result<Edit> {
    let manifest = task.survey.snapshot::<Manifest>()?;
    verify::check_manifest(io.store(), manifest).await?;
    let mut digest = Digest::new(manifest)?;
    let mut account = RowAccount::default();
    // Nothing is named before all is merged, so a refused segment leaves nothing behind.
    let mut merged = Vec::new();
    for kind in [Kind::Nodes, Kind::Edges] {
        let stored = Inputs::read(io, manifest, kind, &mut digest).await?;
        let inputs = stored.check()?;
        let winners = winners(&inputs, &deleted_keys(manifest, kind), &mut account);
        merged.extend(write_shards(io, kind, &inputs, winners).await?);
    }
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
    let folded =
        Folded { version: manifest.version, inputs: ids_and_sizes(manifest), digest: Some(digest.finish()), outputs };
    Ok(Edit {
        field: task.field().name.clone(),
        group: task.group().key.clone(),
        cells: task.field().cells,
        fragments: folded.inputs.len() as u64,
        counts: counts.map(|(name, count)| (name.to_owned(), count)).into(),
        rows: Some(account),
        outputs: staged,
        detail: json::encode(&folded)?.into(),
    })
}

/// Writes one segment for each shard that has a winner.
async fn write_shards(
    io: &TaskIo,
    kind: Kind,
    inputs: &[Input<'_>],
    winners: Vec<StoredCopy>,
) -> Result<Vec<(Output, Descriptor)>> {
    let mut shards: BTreeMap<u16, Vec<StoredCopy>> = BTreeMap::new();
    for winner in winners {
        shards.entry(inputs[winner.input as usize].shard_id).or_default().push(winner);
    }
    let mut outputs = Vec::new();
    for (shard, mut winners) in shards {
        planted::in_rows(&mut winners);
        let records = winners.iter().map(|winner| inputs[winner.input as usize].segment.record(winner.row as usize));
        let (mut bytes, mut descriptor) =
            encode(kind, shard, records.map(planted::in_record)).map_err(Error::refused)?;
        planted::in_segment(&mut bytes, &mut descriptor);
        let mut output = io.create()?;
        output.append(&bytes).await?;
        outputs.push((output, descriptor));
    }
    Ok(outputs)
}
