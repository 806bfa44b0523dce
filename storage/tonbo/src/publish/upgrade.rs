//! Job results that know their inputs only by path. Such a result is safe to publish exactly if merging the files
//! that have those paths now gives the rows that it has.

use compactd_storage::{Result, RowCount, Spool, Store, TaskIo};

use crate::codec::manifest::Sst;
use crate::edit::{Replacement, ReplacementByPaths};
use crate::merge::history::Cutoffs;
use crate::merge::passes::Merge;
use crate::settings::Options;
use crate::version::content::Listing;
use crate::version::tip::Tip;
use crate::{merge, verify};

/// The same replacement with its inputs known by content; `None` if it does not stand for the table's rows.
pub async fn upgrade(
    store: &Store,
    options: &Options,
    tip: &Tip,
    old: ReplacementByPaths,
) -> Result<Option<Replacement>> {
    let (inputs, others): (Vec<&Sst>, Vec<&Sst>) =
        tip.state.version.all().map(|(_, sst)| sst).partition(|sst| old.inputs.contains(&sst.data_path));
    if inputs.len() != old.inputs.len() {
        return Ok(None);
    }
    let io = TaskIo::for_metadata(store);
    let listed_at = options.clock.now();
    let merge = Merge {
        table: &tip.table,
        inputs: &inputs,
        shape: merge::shape(&inputs, old.level, u64::MAX, 1),
        cutoffs: Cutoffs {
            settled_below: old.dropped_tombstone.map_or(0, |commit| commit.saturating_add(1)),
            ..Cutoffs::new(&options.settings, &inputs, &others)
        },
        listing: &Listing::read(store).await?,
        listed_at,
    };
    let merged = merge.run::<Spool>(&io).await?;
    let mut accounted: RowCount = verify::check_ssts(&io, &tip.table, &old.outputs).await?;
    for dropped in merged.rows.dropped.values() {
        accounted += *dropped;
    }
    // An id that no input has any more might be one that the host gives out next.
    let has_ids_of_inputs = old.outputs.iter().all(|output| inputs.iter().any(|input| input.sst_id == output.sst_id));
    if accounted != merged.rows.read || !has_ids_of_inputs {
        return Ok(None);
    }
    Ok(Some(Replacement {
        table: tip.table.clone(),
        inputs: inputs.into_iter().cloned().collect(),
        contents: merged.contents,
        level: old.level,
        outputs: old.outputs,
        dropped_tombstone: old.dropped_tombstone,
    }))
}
