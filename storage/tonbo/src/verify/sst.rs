//! Reads one SST as the host does, and compares it with its entry in the manifest.

use std::sync::Arc;

use compactd_storage::{Error, Result, RowCount, TaskIo};

use super::row_group::{FileCheck, GroupCheck};
use crate::codec::footer;
use crate::codec::helpers::Helpers;
use crate::codec::input::Input;
use crate::codec::manifest::{Sst, Stats, Table};
use crate::codec::merger::{Merger, out_of_order};
use crate::codec::reader::Decoding;

/// Checks SSTs one by one. The first tells it the table's columns.
pub struct SstCheck<'a> {
    table: &'a Table,
    columns: Option<Merger>,
}

impl SstCheck<'_> {
    pub fn new(table: &Table) -> SstCheck<'_> {
        SstCheck { table, columns: None }
    }

    /// Returns the rows and tombstones of `files`, which are those of `sst`.
    pub async fn run(&mut self, io: &TaskIo, sst: &Sst, files: &[Input]) -> Result<RowCount> {
        let columns = match &mut self.columns {
            Some(columns) => columns,
            unknown => unknown.insert(Merger::new(&self.table.primary_key_columns, &files[0])?),
        };
        if let Some(stats) = &sst.stats {
            check_sizes(&files[0], stats, sst.delete_path.is_some())?;
        }
        let mut count = RowCount::default();
        for input in files {
            columns.check_columns(input)?;
            let check = FileCheck {
                indexed: footer::with_page_indexes(&input.source, input.metadata().clone())?,
                decoding: Decoding::as_host(input.clone(), columns.codec.clone())?,
                stats: sst.stats.clone(),
            };
            count += check_file(io, input, Arc::new(check)).await?;
        }
        Ok(count)
    }
}

fn check_sizes(data: &Input, stats: &Stats, has_sidecar: bool) -> Result<()> {
    let len = data.source.len();
    if len != stats.bytes {
        return Err(Error::damaged(
            data.name(),
            format!("it is {len} bytes long, but the manifest says {}", stats.bytes),
        ));
    }
    if stats.tombstones > 0 && !has_sidecar {
        return Err(Error::damaged(data.name(), "the manifest counts tombstones for it, but names no sidecar"));
    }
    Ok(())
}

/// Checks its row groups side by side, and then that each follows the one before.
async fn check_file(io: &TaskIo, input: &Input, check: Arc<FileCheck>) -> Result<RowCount> {
    let groups = input.metadata().row_groups();
    input.check_row_count()?;
    let helpers = Helpers::for_bytes(if groups.len() > 1 { input.source.len() } else { 0 });
    // The rows and the indexes are decoded apart, each with dictionaries of its own.
    let fitting = io.memory() as u64 / (2 * input.memory + check.decoding.batch_bytes);
    let width = (fitting as usize).clamp(1, 2 * helpers.threads());
    let checks: Vec<_> = (0..groups.len()).map(|group| GroupCheck::new(check.clone(), group)).collect();
    let checked = helpers.side_by_side(io, width, checks).await?;
    if !checked.iter().filter_map(|group| group.ends.as_ref()).flatten().is_sorted() {
        return Err(out_of_order(input));
    }
    let mut count = RowCount::default();
    for group in checked {
        count += group.count;
    }
    Ok(count)
}
