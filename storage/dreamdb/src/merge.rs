//! Runs one task and describes its result as an edit.

use std::collections::BTreeSet;

use compactd_storage::{Edit, Error, Result, RowAccount, Task, TaskIo};

use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::replacement::Replacement;
use crate::codec::scalar::{self, ScalarTrack};
use crate::codec::spatial::{Cell, SpatialTrack};
use crate::codec::tombstones::{self, Tombstones};
use crate::edit::patch::{Patch, Target};
use crate::edit::revision::{Revision, Work};
use crate::rewrite;
use crate::settings::{CONSOLIDATE, FLUSH, Options, PURGE, RECORD_HEALTH, RETRAIN};
use crate::upkeep::{UpkeepPlanner, consolidate, flush, health, retrain};
use crate::version::snapshot::{Content, Snapshot};

pub async fn execute(
    task: &Task,
    io: &TaskIo,
    options: &Options,
    upkeep: &tokio::sync::Mutex<UpkeepPlanner>,
) -> Result<Edit> {
    let snapshot = task.survey.snapshot::<Snapshot>()?;
    let takes_all_shards =
        task.upkeep().is_some_and(|upkeep| upkeep.kind == FLUSH) && !options.settings.flushes_fields_apart;
    let mut works = Vec::new();
    if takes_all_shards {
        for field in
            snapshot.fields.iter().filter(|field| hot_shard::address(&snapshot.manifest, &field.node).is_some())
        {
            works.push((field, flush::flush(io, options, snapshot, field).await?));
        }
    } else {
        works.push((&snapshot.fields[task.field], work_on_field(task, io, options, upkeep).await?));
    }

    let mut edit = Edit { field: task.field().name.clone(), group: task.group().key.clone(), ..Edit::default() };
    let (mut patch, mut rows) = (Patch { revisions: Vec::new(), takes_all_shards }, RowAccount::of_no_rows());
    for (field, work) in works {
        edit.cells += work.cells as u64;
        edit.fragments += work.fragments as u64;
        edit.outputs.extend(work.outputs);
        rows.absorb(work.rows);
        patch.revisions.push((Target::of(&field.node), work.revision));
    }
    Ok(Edit { rows: Some(rows), detail: patch.encode(), ..edit })
}

async fn work_on_field(
    task: &Task,
    io: &TaskIo,
    options: &Options,
    upkeep: &tokio::sync::Mutex<UpkeepPlanner>,
) -> Result<Work> {
    let snapshot = task.survey.snapshot::<Snapshot>()?;
    let (field, described) = (&snapshot.fields[task.field], task.field());
    Ok(match (task.upkeep().map(|upkeep| upkeep.kind), &field.content) {
        (None, _) => merge(task, &field.content, io, &Tombstones::default()).await?,
        (Some(PURGE), _) => {
            let head = tombstones::head(&snapshot.manifest)?;
            let deleted = upkeep.lock().await.tombstones(head, field.node.key.timeline).await?;
            let mut work = merge(task, &field.content, io, &deleted).await?;
            work.revision.under_tombstones = head;
            work
        }
        (Some(FLUSH), _) => flush::flush(io, options, snapshot, field).await?,
        (Some(RETRAIN), Content::Spatial(track)) => retrain::retrain(io, options, snapshot, field, track).await?,
        (Some(CONSOLIDATE), Content::Graph(track)) => {
            consolidate::consolidate(io, options, snapshot, field, track).await?
        }
        (Some(RECORD_HEALTH), _) => {
            let health = upkeep.lock().await.health_of(&described.name);
            let recorded = Some(health.to_value(described.advice.unwrap_or(health::NONE)));
            let revision = Revision { health: recorded, under_index: health.index, ..Revision::default() };
            Work { revision, rows: RowAccount::of_no_rows(), ..Work::default() }
        }
        (Some(kind), _) => return Err(Error::usage(format!("`{}` does not apply to this field", kind.name))),
    })
}

async fn merge(task: &Task, content: &Content, io: &TaskIo, deleted: &Tombstones) -> Result<Work> {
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
        if task.upkeep.is_some() { identities.contains(&identity(item)) } else { inputs.contains(position) }
    };
    all.into_iter().enumerate().filter(is_input).map(|(_, item)| item).collect()
}

async fn merge_buckets(task: &Task, track: &SpatialTrack, io: &TaskIo, deleted: &Tombstones) -> Result<Work> {
    let remove = select(task, track.cell(Cell::parse(&task.group().key).map_err(Error::usage)?), |entry| {
        entry.bucket.identity()
    });
    let written = rewrite::merge(io, track, remove.clone(), task.merge.output_size, deleted).await?;
    Ok(Work::replacing(1, Change { remove, add: written.entries }, written.objects, written.rows))
}

async fn merge_packs(task: &Task, track: &ScalarTrack, io: &TaskIo, deleted: &Tombstones) -> Result<Work> {
    let packs = select(task, track.packs().into_iter().collect(), |(pack, _)| pack.identity());
    let is_deleted = |anchor| deleted.contains(anchor);
    let merged = scalar::merge_packs(io, &track.dir, packs.into_iter().collect(), &is_deleted).await?;
    Ok(Work {
        // The SDK counts each value of a scalar field as a cell.
        cells: merged.repack.add.iter().count(),
        fragments: merged.repack.count_removed().rows as usize,
        revision: Revision { change: Some(Replacement::Packed(merged.repack)), ..Revision::default() },
        outputs: merged.output.into_iter().collect(),
        rows: merged.rows,
    })
}

/// The identity of the bucket or pack among the inputs of `task` that `object` is, or is a sidecar of.
pub fn input_named(task: &Task, object: &str) -> Option<u64> {
    let hash = Hash::from_text(object.rsplit('/').next()?.split('.').next()?)?;
    match &task.survey.snapshot::<Snapshot>().ok()?.fields[task.field].content {
        Content::Spatial(track) => {
            let entries = track.cell(Cell::parse(&task.group().key).ok()?);
            let entry = entries.iter().find(|entry| entry.bucket == hash || entry.vectors == Some(hash))?;
            Some(entry.bucket.identity())
        }
        Content::Scalar(_) => Some(hash.identity()),
        _ => None,
    }
}
