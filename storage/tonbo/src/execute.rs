//! Runs one planned merge of SSTs.

use std::collections::BTreeSet;

use compactd_storage::{Edit, Entropy, JobIo, OpenOptions, Result, StoredObject, Task, json};
use serde::{Deserialize, Serialize};

use crate::manifest::{OWN_NAME, Sst, State, Stats, Table, sst_key};
use crate::merge::Merger;
use crate::reader::Input;
use crate::writer::{Shape, SstWriter, Written};

/// More SSTs than fit into the read memory are merged in rounds.
const MAX_READ_MEMORY: u64 = 40 << 20;
const ROW_GROUP_ROWS_PER_LEVEL: u64 = 32 << 10;

/// The body of an edit.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    /// By their data paths, which are never used twice.
    pub inputs: Vec<String>,
    pub level: usize,
    pub outputs: Vec<Sst>,
    /// The newest tombstone that was dropped. No other SST may hold anything as old.
    pub dropped_tombstone: Option<u64>,
}

pub async fn execute(task: &Task, io: &JobIo, table: &Table, options: &OpenOptions) -> Result<Edit> {
    let version = &task.survey.snapshot::<State>()?.version;
    let (inputs, others): (Vec<_>, Vec<_>) =
        version.all().enumerate().partition(|(position, _)| task.merge.inputs.binary_search(position).is_ok());
    let level = inputs.iter().map(|(_, (level, _))| *level).fold(task.merge.level as usize, usize::max);
    let mut inputs: Vec<&Sst> = inputs.into_iter().map(|(_, (_, sst))| sst).collect();
    inputs.sort_by_key(|sst| sst.sst_id);

    // A tombstone can go when nothing older is left elsewhere, and by the operator's word nothing older will arrive.
    let newest = version.all().filter_map(|(_, sst)| sst.stats.as_ref()?.max_commit_ts).max().unwrap_or(0);
    let settled =
        options.rules.tombstone_margin.map_or(0, |margin| newest.saturating_add(1).saturating_sub(margin as u64));
    let horizon = others.iter().map(|(_, (_, sst))| sst.oldest_commit()).fold(settled, u64::min);

    let total = |count: fn(&Stats) -> u64| {
        inputs.iter().map(|sst| sst.stats.as_ref().map_or(u64::MAX, count)).fold(0, u64::saturating_add)
    };
    let shape = Shape {
        row_group_rows: ROW_GROUP_ROWS_PER_LEVEL * (level as u64 + 1),
        expected: [total(|stats| stats.rows), total(|stats| stats.tombstones)],
        file_bytes: task.merge.output_size,
        files: task.merge.outputs.min(inputs.len()),
    };
    let (written, dropped_tombstone) = merge(io, table, &inputs, shape, horizon).await?;

    // The host counts ids in memory, so a fresh one could collide. Outputs take over the largest of their inputs'.
    let wal: BTreeSet<String> = inputs.iter().flat_map(|sst| sst.wal_segments.iter().flatten().cloned()).collect();
    let (mut outputs, mut objects) = (Vec::new(), Vec::new());
    for (input, written) in inputs[inputs.len() - written.len()..].iter().zip(written) {
        match store_sst(io, written, level, input.sst_id, &options.entropy, &mut objects).await {
            Ok(sst) => outputs
                .push(Sst { wal_segments: Some(wal.iter().cloned().collect()).filter(|_| !wal.is_empty()), ..sst }),
            Err(error) => {
                io.abandon(&objects).await;
                return Err(error);
            }
        }
    }
    let replacement = Replacement {
        inputs: inputs.iter().map(|sst| sst.data_path.clone()).collect(),
        level,
        outputs,
        dropped_tombstone,
    };
    let detail = json::encode(&replacement)?;
    Ok(Edit {
        field: task.field().name.clone(),
        group: task.group().key.clone(),
        cells: 1,
        fragments: inputs.len() as u64,
        counts: Default::default(),
        rows: None,
        outputs: objects,
        detail,
    })
}

/// Hosts cache footers by path, so a path is never used twice.
pub async fn store_sst(
    io: &JobIo,
    written: Written,
    level: usize,
    sst_id: u64,
    entropy: &Entropy,
    objects: &mut Vec<StoredObject>,
) -> Result<Sst> {
    let stem = format!("L{level}/{sst_id:020}{OWN_NAME}{:016x}", entropy.draw());
    let (data_path, delete_path) = (format!("{stem}.parquet"), format!("{stem}.delete.parquet"));
    objects.push(io.put_file(sst_key(&data_path)?, &written.data).await?);
    if let Some(file) = &written.tombstones {
        objects.push(io.put_file(sst_key(&delete_path)?, file).await?);
    }
    Ok(Sst {
        data_path,
        delete_path: written.tombstones.map(|_| delete_path),
        sst_id,
        stats: Some(written.stats),
        wal_segments: None,
    })
}

/// Nothing reaches the store here, so a merge that fails leaves nothing behind.
async fn merge(
    io: &JobIo,
    table: &Table,
    ssts: &[&Sst],
    shape: Shape,
    horizon: u64,
) -> Result<(Vec<Written>, Option<u64>)> {
    let (read_memory, mut fan_in) = ((io.memory() as u64 / 2).min(MAX_READ_MEMORY), usize::MAX);
    let (mut merger, mut open): (Option<Merger>, Vec<(u32, Vec<Input>)>) = (None, Vec::new());
    for (position, sst) in ssts.iter().enumerate() {
        let inputs = Input::of(io, sst).await?;
        fan_in = fan_in.min((read_memory / inputs[0].memory()).max(2) as usize);
        open.push((0, inputs));
        let merger = match &merger {
            Some(merger) => merger,
            None => merger.insert(Merger::new(&table.primary_key_columns, &open[0].1[0])?),
        };
        // As in counting, a full set of one round becomes one input of the next.
        while let Some(start) = open
            .len()
            .checked_sub(fan_in)
            .filter(|&start| open[start].0 == open[open.len() - 1].0 && position + 1 < ssts.len())
        {
            let (round, inputs) = (open[start].0 + 1, open.drain(start..).flat_map(|(_, inputs)| inputs).collect());
            let mut writer =
                SstWriter::new(io.store(), &merger.codec, merger.schema.clone(), Shape { files: 1, ..shape });
            merger.run(io, inputs, |batch, row, is_tombstone| writer.push(batch, row, is_tombstone)).await?;
            let files = writer
                .finish()?
                .into_iter()
                .flat_map(|written| [Some(written.data), written.tombstones].into_iter().zip([false, true]));
            let input = |(file, is_tombstones): (Option<_>, bool)| {
                Some(Input::new("a scratch file".to_owned(), file?, is_tombstones, None))
            };
            open.push((round, files.filter_map(input).collect::<Result<_>>()?));
        }
    }
    let Some(merger) = merger else { return Ok((Vec::new(), None)) };
    let (mut writer, mut dropped) = (SstWriter::new(io.store(), &merger.codec, merger.schema.clone(), shape), None);
    let emit = |batch: &crate::reader::Batch, row, is_tombstone| {
        if is_tombstone && batch.commits.value(row) < horizon {
            dropped = dropped.max(Some(batch.commits.value(row)));
            return Ok(());
        }
        writer.push(batch, row, is_tombstone)
    };
    merger.run(io, open.into_iter().flat_map(|(_, inputs)| inputs).collect(), emit).await?;
    Ok((writer.finish()?, dropped))
}
