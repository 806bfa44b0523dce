//! One version edit for all finished merges, and the note of their inputs in the gc log.

use std::time::Duration;

use compactd_storage::{Edit, Error, Result, Store, json};
use serde_json::json;

use crate::execute::Replacement;
use crate::log::{Log, Record, Transaction};
use crate::manifest::{GcPlan, ObsoleteSst, Table, Version};

const GC_LOG_ATTEMPTS: usize = 10;
/// Each note repeats the whole plan, so beside a host that never sweeps the log would grow quadratically.
const MAX_UNSWEPT: usize = 1024;

/// Applies each edit that still fits. Returns which those were, and the SSTs that they replaced.
pub fn apply(version: &mut Version, edits: &[Edit]) -> Result<(Vec<bool>, Vec<ObsoleteSst>)> {
    let replacements =
        edits.iter().map(|edit| json::parse("an edit", &edit.detail)).collect::<Result<Vec<Replacement>>>()?;
    let (mut applied, mut obsolete) = (Vec::new(), Vec::new());
    for Replacement { inputs, level, outputs, dropped_tombstone } in replacements {
        let (replaced, others): (Vec<_>, Vec<_>) = version.all().partition(|(_, sst)| inputs.contains(&sst.data_path));
        let would_revive =
            dropped_tombstone.is_some_and(|commit| others.iter().any(|(_, sst)| sst.oldest_commit() <= commit));
        applied.push(replaced.len() == inputs.len() && !would_revive);
        if applied.last() == Some(&true) {
            obsolete.extend(replaced.into_iter().map(|(level, sst)| ObsoleteSst {
                id: sst.sst_id,
                level,
                data_path: sst.data_path.clone(),
                delete_path: sst.delete_path.clone(),
            }));
            version.ssts.iter_mut().for_each(|level| level.retain(|sst| !inputs.contains(&sst.data_path)));
            version.add(level, outputs);
        }
    }
    Ok((applied, obsolete))
}

/// Only the host knows which snapshots are open, so it is the host's sweep that deletes these.
pub async fn note_obsolete(store: &Store, table: &Table, obsolete: &[ObsoleteSst], now: Duration) -> Result<()> {
    let (log, key) = (Log::new(store, "gc"), json!({"Table": {"table_id": table.table_id}}));
    for _ in 0..GC_LOG_ATTEMPTS {
        let position = log.recover(now).await?;
        let mut plan: GcPlan = log.get(position.seq(), &key).await?.unwrap_or_default();
        if plan.obsolete_ssts.len() >= MAX_UNSWEPT {
            return Err(Error::refused(format!("it already holds {MAX_UNSWEPT} files that the host has not swept")));
        }
        plan.obsolete_ssts.retain(|sst| !obsolete.contains(sst));
        plan.obsolete_ssts.extend_from_slice(obsolete);
        if log.commit(&Transaction::new(&position, vec![Record::put(key.clone(), "Plan", &plan)?])?).await? {
            return Ok(());
        }
    }
    Err(Error::conflict("the gc log keeps changing"))
}
