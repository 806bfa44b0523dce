//! Runs one planned merge and describes its result as an edit.

use compactd_storage::{Edit, Error, JobIo, Result, StoredObject, Task};
use futures::future::try_join_all;

use crate::change::Change;
use crate::pages::IndexEntry;
use crate::scalar::{self, AnchorSets, ScalarTrack};
use crate::snapshot::{Content, Snapshot};
use crate::spatial::{Cell, SpatialTrack};
use crate::{bucket, cbor};

pub async fn execute(task: &Task, io: &JobIo) -> Result<Edit> {
    match &task.survey.snapshot::<Snapshot>()?.fields[task.field].content {
        Content::Spatial(track) => merge_buckets(task, track, io).await,
        Content::Scalar(track) => merge_packs(task, track, io).await,
        _ => Err(Error::usage("the field has nothing to merge")),
    }
}

async fn merge_buckets(task: &Task, track: &SpatialTrack, io: &JobIo) -> Result<Edit> {
    let entries = track.cell(Cell::parse(&task.group().key).map_err(Error::usage)?);
    let remove: Vec<_> = task.merge.inputs.iter().map(|&input| entries[input]).collect();
    let written = bucket::merge(io, track, remove.clone(), task.merge.output_size).await?;
    Ok(edit(task, 1, Change { remove, add: written.entries }, written.objects))
}

async fn merge_packs(task: &Task, track: &ScalarTrack, io: &JobIo) -> Result<Edit> {
    let packs: Vec<_> = track.packs().into_iter().collect();
    let largest = task.merge.inputs.iter().map(|&input| task.group().fragments[input].bytes).max().unwrap_or(1);
    let overlap = io.store().read_overlap().min((io.memory() as u64 / 4 / largest.max(1)) as usize).max(1);
    let mut sets = AnchorSets::default();
    for batch in task.merge.inputs.chunks(overlap) {
        let reads = batch.iter().map(|&input| scalar::read_pack(io, &track.dir, packs[input].0, &packs[input].1));
        try_join_all(reads).await?.into_iter().for_each(|read| sets.absorb(read));
    }
    let remove = task.merge.inputs.iter().flat_map(|&input| packs[input].1.iter().copied().cloned()).collect();
    let (add, pack) = scalar::write_pack(io, &track.dir, sets).await?;
    // The SDK counts each value of a scalar field as a cell.
    Ok(edit(task, add.len(), Change { remove, add }, pack.into_iter().collect()))
}

fn edit<E: IndexEntry>(task: &Task, cells: usize, change: Change<E>, outputs: Vec<StoredObject>) -> Edit {
    let field = task.field();
    Edit {
        field: field.name.clone(),
        group: task.group().key.clone(),
        cells: cells as u64,
        fragments: change.remove.len() as u64,
        outputs,
        detail: cbor::encode(cbor::map([("change", change.to_value()), ("modality", field.modality.as_str().into())])),
    }
}
