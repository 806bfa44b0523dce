//! Runs one task and describes its result as an edit.

use std::collections::BTreeSet;

use compactd_storage::{ChoreKind, Edit, Error, JobIo, OpenOptions, Result, Task};
use futures::future::try_join_all;

use crate::bucket;
use crate::change::Change;
use crate::revision::{Revision, Work};
use crate::scalar::{self, AnchorSets, ScalarTrack};
use crate::snapshot::{Content, Snapshot};
use crate::spatial::{Cell, SpatialTrack};
use crate::tombstones::{self, Tombstones};
use crate::upkeep::{Upkeep, consolidate, flush, health, retrain};

pub async fn execute(
    task: &Task,
    io: &JobIo,
    options: &OpenOptions,
    upkeep: &tokio::sync::Mutex<Upkeep>,
) -> Result<Edit> {
    let snapshot = task.survey.snapshot::<Snapshot>()?;
    let (field, described) = (&snapshot.fields[task.field], task.field());
    let work = match (task.chore().map(|chore| chore.kind), &field.content) {
        (None, _) => merge(task, &field.content, io, &Tombstones::default()).await?,
        (Some(ChoreKind::Purge), _) => {
            let head = tombstones::head(&snapshot.manifest)?;
            let deleted = upkeep.lock().await.tombstones(io.store(), head, field.node.key.timeline).await?;
            let mut work = merge(task, &field.content, io, &deleted).await?;
            work.revision.under_tombstones = head;
            work
        }
        (Some(ChoreKind::Flush), _) => flush::flush(io, snapshot, field).await?,
        (Some(ChoreKind::Retrain), Content::Spatial(track)) => {
            retrain::retrain(io, options, snapshot, field, track).await?
        }
        (Some(ChoreKind::Consolidate), Content::Graph(track)) => {
            consolidate::consolidate(io, options, snapshot, field, track).await?
        }
        (Some(ChoreKind::RecordHealth), _) => {
            let health = upkeep.lock().await.health_of(&described.name);
            let recorded = Some(health.to_value(described.advice.unwrap_or(health::NONE)));
            let revision = Revision { health: recorded, under_index: health.index, ..Revision::default() };
            Work { revision, cells: 0, fragments: 0, outputs: Vec::new() }
        }
        (Some(kind), _) => return Err(Error::usage(format!("`{}` does not apply to this field", kind.name()))),
    };
    Ok(Edit {
        field: described.name.clone(),
        group: task.group().key.clone(),
        cells: work.cells as u64,
        fragments: work.fragments as u64,
        counts: Default::default(),
        rows: None,
        outputs: work.outputs,
        detail: work.revision.encode(&described.modality),
    })
}

async fn merge(task: &Task, content: &Content, io: &JobIo, deleted: &Tombstones) -> Result<Work> {
    match content {
        Content::Spatial(track) => merge_buckets(task, track, io, deleted).await,
        Content::Scalar(track) => merge_packs(task, track, io, deleted).await,
        _ => Err(Error::usage("the field has nothing to merge")),
    }
}

/// A purge's group lists only some of the fragments, so its inputs are found by identity rather than by position.
fn select<T>(task: &Task, all: Vec<T>, identity: impl Fn(&T) -> u64) -> Vec<T> {
    let inputs: BTreeSet<usize> = task.merge.inputs.iter().copied().collect();
    let identities: BTreeSet<u64> = inputs.iter().map(|&input| task.group().fragments[input].identity).collect();
    let is_input = |(position, item): &(usize, T)| {
        if task.chore.is_some() { identities.contains(&identity(item)) } else { inputs.contains(position) }
    };
    all.into_iter().enumerate().filter(is_input).map(|(_, item)| item).collect()
}

async fn merge_buckets(task: &Task, track: &SpatialTrack, io: &JobIo, deleted: &Tombstones) -> Result<Work> {
    let remove = select(task, track.cell(Cell::parse(&task.group().key).map_err(Error::usage)?), |entry| {
        entry.bucket.identity()
    });
    let written = bucket::merge(io, track, remove.clone(), task.merge.output_size, &deleted.anchors).await?;
    Ok(Work::replacing(1, Change { remove, add: written.entries }, written.objects))
}

async fn merge_packs(task: &Task, track: &ScalarTrack, io: &JobIo, deleted: &Tombstones) -> Result<Work> {
    let packs = select(task, track.packs().into_iter().collect(), |(pack, _)| pack.identity());
    let largest = task.merge.inputs.iter().map(|&input| task.group().fragments[input].bytes).max().unwrap_or(1);
    let overlap = io.store().read_overlap().min((io.memory() as u64 / 4 / largest.max(1)) as usize).max(1);
    let mut sets = AnchorSets::default();
    for batch in packs.chunks(overlap) {
        let reads = batch.iter().map(|(pack, entries)| scalar::read_pack(io, &track.dir, *pack, entries));
        try_join_all(reads).await?.into_iter().for_each(|read| sets.absorb(read));
    }
    if !deleted.anchors.is_empty() {
        sets.0
            .values_mut()
            .for_each(|anchors| *anchors = anchors.iter().filter(|anchor| !deleted.anchors.contains(anchor)).collect());
    }
    let remove = packs.iter().flat_map(|(_, entries)| entries.iter().copied().cloned()).collect();
    let (add, pack) = scalar::write_pack(io, &track.dir, sets).await?;
    // The SDK counts each value of a scalar field as a cell.
    Ok(Work::replacing(add.len(), Change { remove, add }, pack.into_iter().collect()))
}
