//! Runs one planned merge of SSTs.

pub mod history;
pub mod passes;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use compactd_storage::{Edit, Entropy, Error, ErrorKind, Output, Result, StoredObject, Task, TaskIo};

use crate::codec::manifest::{OWN_NAME, Sst, Stats, sst_key};
use crate::codec::writer::{Shape, Written};
use crate::edit::Replacement;
use crate::merge::history::Cutoffs;
use crate::merge::passes::{Merge, Merged};
use crate::settings::Options;
use crate::version::content::Listing;
use crate::version::tip::Tip;

const ROW_GROUP_ROWS_PER_LEVEL: u64 = 32 << 10;

/// The outputs of a merge of `inputs` into `level`: up to `files` of them, cut at `file_bytes`.
pub fn shape(inputs: &[&Sst], level: usize, file_bytes: u64, files: usize) -> Shape {
    let total = |count: fn(&Stats) -> u64| {
        inputs.iter().map(|sst| sst.stats.as_ref().map_or(u64::MAX, count)).fold(0, u64::saturating_add)
    };
    Shape {
        row_group_rows: ROW_GROUP_ROWS_PER_LEVEL * (level as u64 + 1),
        expected: [total(|stats| stats.rows), total(|stats| stats.tombstones)],
        file_bytes,
        files: files.min(inputs.len()),
    }
}

pub async fn execute(task: &Task, io: &TaskIo, options: &Options) -> Result<Edit> {
    let tip = task.survey.snapshot::<Tip>()?;
    let (mut inputs, mut others) = (Vec::new(), Vec::new());
    let mut level = task.merge.level as usize;
    for (position, (its_level, sst)) in tip.state.version.all().enumerate() {
        if task.merge.inputs.binary_search(&position).is_ok() {
            inputs.push(sst);
            level = level.max(its_level);
        } else {
            others.push(sst);
        }
    }
    let listed_at = options.clock.now();
    let merge = Merge {
        table: &tip.table,
        inputs: &inputs,
        shape: shape(&inputs, level, task.merge.output_size, task.merge.outputs),
        cutoffs: Cutoffs::new(&options.settings, &inputs, &others),
        listing: &Listing::read(io.store()).await?,
        listed_at,
    };
    let Merged { written, contents, rows, dropped_tombstone } = match merge.run(io).await {
        Err(error) if error.kind() == ErrorKind::Refused && were_replaced(io, &merge, options).await? => {
            let message = format!("the inputs of a merge were replaced while it read them ({error}); merge again");
            return Err(Error::new(ErrorKind::Expired, message));
        }
        merged => merged?,
    };
    let mut objects = Vec::new();
    let outputs = match store_outputs(io, &inputs, written, level, &options.entropy, &mut objects).await {
        Ok(outputs) => outputs,
        Err(error) => {
            io.abandon(&objects).await;
            return Err(error);
        }
    };
    let replacement = Replacement {
        table: tip.table.clone(),
        inputs: inputs.iter().copied().cloned().collect(),
        contents,
        level,
        outputs,
        dropped_tombstone,
    };
    Ok(Edit {
        field: task.field().name.clone(),
        group: task.group().key.clone(),
        cells: 1,
        fragments: inputs.len() as u64,
        counts: Default::default(),
        rows: Some(rows),
        outputs: objects,
        detail: replacement.encode()?.into(),
    })
}

/// Whether an input has left the table or changed since the survey. What looks like damage in it is then none.
async fn were_replaced(io: &TaskIo, merge: &Merge<'_>, options: &Options) -> Result<bool> {
    let Some(tip) = Tip::read(io.store(), &options.ref_name, &merge.table.name).await? else { return Ok(true) };
    let listing = Listing::read(io.store()).await?;
    for &input in merge.inputs {
        if !tip.state.version.all().any(|(_, sst)| sst == input) {
            return Ok(true);
        }
        for path in input.paths() {
            let key = sst_key(path)?;
            if listing.stamp(&key) != merge.listing.stamp(&key) {
                return Ok(true);
            }
        }
    }
    Ok(tip.table != *merge.table)
}

async fn store_outputs(
    io: &TaskIo,
    inputs: &[&Sst],
    written: Vec<Written<Output>>,
    level: usize,
    entropy: &Entropy,
    objects: &mut Vec<StoredObject>,
) -> Result<Vec<Sst>> {
    // The host counts ids in memory, so a fresh one could collide. Outputs take over the largest of their inputs'.
    let mut ids: Vec<u64> = inputs.iter().map(|sst| sst.sst_id).collect();
    ids.sort_unstable();
    let wal: BTreeSet<&String> = inputs.iter().flat_map(|sst| sst.wal_segments.iter().flatten()).collect();
    let mut outputs = Vec::new();
    for (&id, written) in ids[ids.len() - written.len()..].iter().zip(written) {
        let wal_segments = (!wal.is_empty()).then(|| wal.iter().copied().cloned().collect());
        outputs.push(Sst { wal_segments, ..store_sst(io, written, level, id, entropy, objects).await? });
    }
    Ok(outputs)
}

/// Hosts cache footers by path, so a path is never used twice.
pub async fn store_sst(
    io: &TaskIo,
    written: Written<Output>,
    level: usize,
    sst_id: u64,
    entropy: &Entropy,
    objects: &mut Vec<StoredObject>,
) -> Result<Sst> {
    let stem = format!("L{level}/{sst_id:020}{OWN_NAME}{:016x}", entropy.draw());
    let (data_path, delete_path) = (format!("{stem}.parquet"), format!("{stem}.delete.parquet"));
    objects.push(io.keep(sst_key(&data_path)?, written.data).await?);
    let has_sidecar = written.tombstones.is_some();
    if let Some(sidecar) = written.tombstones {
        objects.push(io.keep(sst_key(&delete_path)?, sidecar).await?);
    }
    Ok(Sst {
        data_path,
        delete_path: has_sidecar.then_some(delete_path),
        sst_id,
        stats: Some(written.stats),
        wal_segments: None,
    })
}
