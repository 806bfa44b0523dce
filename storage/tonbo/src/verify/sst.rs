//! Reads one SST as the host does, and compares it with its entry in the manifest.

use std::cmp::Reverse;
use std::sync::Arc;

use compactd_storage::{Error, Result, RowCount, TaskIo};

use super::indexes;
use crate::codec::footer;
use crate::codec::keys::{KeyCodec, is_at_most};
use crate::codec::manifest::{Sst, Stats, Table};
use crate::codec::merger::{Merger, out_of_order};
use crate::codec::reader::{Batch, Input, Reader};

/// Checks SSTs one by one. The first tells it the table's columns.
pub struct SstCheck<'a> {
    table: &'a Table,
    columns: Option<Merger>,
}

impl SstCheck<'_> {
    pub fn new(table: &Table) -> SstCheck<'_> {
        SstCheck { table, columns: None }
    }

    /// Returns its rows and tombstones.
    pub async fn run(&mut self, io: &TaskIo, sst: &Sst) -> Result<RowCount> {
        let files = Input::of(io, sst).await?;
        let columns = match &mut self.columns {
            Some(columns) => columns,
            unknown => unknown.insert(Merger::new(&self.table.primary_key_columns, &files[0])?),
        };
        if let Some(stats) = &sst.stats {
            check_sizes(&files[0], stats, sst.delete_path.is_some())?;
        }
        let mut count = RowCount::default();
        for input in files {
            columns.check_columns(&input)?;
            let indexed = Arc::new(footer::with_page_indexes(&input.name, &input.file, input.metadata().clone())?);
            let mut reader = Reader::as_host(input, indexed.clone())?;
            check_rows(io, &mut reader, &columns.codec, sst.stats.as_ref()).await?;
            indexes::check(io, &reader.input, &indexed).await?;
            count += reader.count;
        }
        Ok(count)
    }
}

fn check_sizes(data: &Input, stats: &Stats, has_sidecar: bool) -> Result<()> {
    let len = data.file.metadata().map_err(|cause| Error::io("read", &data.name, cause))?.len();
    if len != stats.bytes {
        return Err(Error::damaged(
            &data.name,
            format!("it is {len} bytes long, but the manifest says {}", stats.bytes),
        ));
    }
    if stats.tombstones > 0 && !has_sidecar {
        return Err(Error::damaged(&data.name, "the manifest counts tombstones for it, but names no sidecar"));
    }
    Ok(())
}

async fn check_rows(io: &TaskIo, reader: &mut Reader, codec: &KeyCodec, stats: Option<&Stats>) -> Result<()> {
    fn rank(batch: &Batch, row: usize) -> (&[u8], Reverse<u64>) {
        (batch.keys.row(row).data(), Reverse(batch.commits.value(row)))
    }
    let mut previous: Option<Batch> = None;
    while let Some(batch) = reader.next(codec)? {
        let follows = previous.as_ref().is_none_or(|previous| rank(previous, previous.last_row()) <= rank(&batch, 0));
        if !follows || !(0..batch.commits.len()).is_sorted_by_key(|row| rank(&batch, row)) {
            return Err(out_of_order(&reader.input));
        }
        if let Some(stats) = stats {
            check_bounds(&batch, codec, stats).map_err(|cause| Error::damaged(&reader.input.name, cause))?;
        }
        previous = Some(batch);
        io.meter().worked().await;
    }
    Ok(())
}

/// The host skips an SST by these bounds. `batch` is in order.
fn check_bounds(batch: &Batch, codec: &KeyCodec, stats: &Stats) -> Result<(), String> {
    let key = |row| codec.cells(&batch.rows, row).map_err(|cause| cause.to_string());
    if let Some(min_key) = &stats.min_key
        && !is_at_most(min_key, &key(0)?)
    {
        return Err("the manifest's `min_key` does not cover its keys".to_owned());
    }
    if let Some(max_key) = &stats.max_key
        && !is_at_most(&key(batch.last_row())?, max_key)
    {
        return Err("the manifest's `max_key` does not cover its keys".to_owned());
    }
    let commits = stats.min_commit_ts.unwrap_or(0)..=stats.max_commit_ts.unwrap_or(u64::MAX);
    match batch.commits.values().iter().find(|commit| !commits.contains(commit)) {
        Some(commit) => {
            Err(format!("the manifest's `min_commit_ts` and `max_commit_ts` do not cover its commit {commit}"))
        }
        None => Ok(()),
    }
}
