//! One version edit for all finished merges, and the note of their inputs in the gc log.

pub mod own_outputs;
pub mod upgrade;

use std::time::Duration;

use compactd_storage::{Error, Key, Result, Store, is_planted};
use serde_json::json;

use crate::codec::log::{Log, Record, Transaction};
use crate::codec::manifest::{GcPlan, ObsoleteSst, Sst, State, Table, Version};
use crate::edit::Replacement;
use crate::version::content::Listing;
use crate::version::tip::Tip;

const GC_LOG_ATTEMPTS: usize = 10;
/// Each note repeats the whole plan, so beside a host that never sweeps the log would grow quadratically.
const MAX_UNSWEPT: usize = 1024;

/// The version that follows a tip, before it is committed.
pub struct NextVersion {
    version: Version,
    /// For each edit, whether it is part of this version.
    pub applied: Vec<bool>,
    /// The replacements of those that are.
    pub replacements: Vec<Replacement>,
    pub obsolete: Vec<ObsoleteSst>,
}

impl NextVersion {
    /// Applies each replacement whose inputs are still there. `None` stands for an edit that is known not to apply.
    pub async fn new(store: &Store, tip: &Tip, replacements: Vec<Option<Replacement>>) -> Result<NextVersion> {
        let listing = Listing::read(store).await?;
        let version = tip.state.version.clone();
        let mut next = NextVersion { version, applied: Vec::new(), replacements: Vec::new(), obsolete: Vec::new() };
        for replacement in replacements {
            if let Some(replacement) = replacement
                && replacement.fits(&tip.table, &next.version)
                && replacement.has_its_inputs(store, &listing).await?
            {
                next.apply(replacement);
                next.applied.push(true);
            } else {
                next.applied.push(false);
            }
        }
        Ok(next)
    }

    fn apply(&mut self, replacement: Replacement) {
        for (level, ssts) in self.version.ssts.iter_mut().enumerate() {
            for sst in ssts.extract_if(.., |sst| replacement.inputs.contains(sst)) {
                let Sst { sst_id: id, data_path, delete_path, .. } = sst;
                self.obsolete.push(ObsoleteSst { id, level, data_path, delete_path });
            }
        }
        if !is_planted("output_unlisted") {
            self.version.add(replacement.level, replacement.outputs.iter().cloned());
        }
        self.replacements.push(replacement);
    }

    /// The transaction that commits it, decoded again and checked. `key` is where it will go.
    pub fn transaction(&self, tip: &Tip, key: &Key) -> Result<Transaction> {
        let mut records = State { head: tip.state.head.clone(), version: self.version.clone() }.into_records()?;
        if is_planted("records_swapped") {
            records.reverse();
        }
        let transaction = Transaction::new(&tip.position, records)?;
        let stored = transaction.decode(key).and_then(|segment| State::in_segment(key, segment, &tip.table));
        check_successor(&tip.state, &stored.map_err(Error::in_own_output)?, &self.replacements)
            .map_err(|cause| Error::defect(format!("{key}: {cause}")))?;
        Ok(transaction)
    }
}

/// Fails unless `after` is the next version of `before`, and differs from it by these replacements alone.
fn check_successor(before: &State, after: &State, replacements: &[Replacement]) -> Result<(), &'static str> {
    let mut expected: Vec<&Sst> = before.version.all().map(|(_, sst)| sst).collect();
    for replacement in replacements {
        expected.retain(|sst| !replacement.inputs.contains(sst));
        expected.extend(&replacement.outputs);
    }
    let mut found: Vec<&Sst> = after.version.all().map(|(_, sst)| sst).collect();
    expected.sort_by_key(|sst| &sst.data_path);
    found.sort_by_key(|sst| &sst.data_path);
    if found != expected {
        return Err("it does not list the SSTs that the merges leave");
    }
    if !after.version.ssts.iter().all(|level| level.is_sorted_by_key(|sst| sst.sst_id)) {
        return Err("a level is not in the order of its ids");
    }
    let mut unchanged = before.clone();
    unchanged.version.ssts.clone_from(&after.version.ssts);
    unchanged.version.commit_timestamp = before.version.commit_timestamp.saturating_add(1);
    unchanged.head.last_manifest_txn = Some(unchanged.version.commit_timestamp);
    if *after != unchanged {
        return Err("it is not the next version, or changes what is the host's");
    }
    Ok(())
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
        let transaction = Transaction::new(&position, vec![Record::put(key.clone(), "Plan", &plan)?])?;
        transaction.decode(&log.segment_key(position.seq() + 1)?).map_err(Error::in_own_output)?;
        if log.commit(&transaction).await? {
            return Ok(());
        }
    }
    Err(Error::conflict("the gc log keeps changing"))
}
