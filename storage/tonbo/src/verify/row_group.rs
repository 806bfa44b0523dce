//! Reads one row group as the host does, and compares it with its file's indexes and with the manifest.

use std::cmp::Reverse;
use std::sync::Arc;

use arrow_schema::DataType;
use compactd_storage::{Error, Result, RowCount};
use parquet::basic::Type;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::page_index::offset_index::PageLocation;

use super::indexes::Claims;
use crate::codec::chunk::Chunk;
use crate::codec::chunk_pages::pages_of;
use crate::codec::dictionaries::{capacity, is_fixed_size_dictionary};
use crate::codec::footer;
use crate::codec::helpers::Steps;
use crate::codec::keys::{KeyCodec, is_at_most};
use crate::codec::manifest::Stats;
use crate::codec::merger::out_of_order;
use crate::codec::page_header::PageKind;
use crate::codec::pages::Pages;
use crate::codec::reader::{Batch, Decoding, GroupReader};
use crate::codec::source::Verdict;

/// A step ends once it has decoded so much.
const STEP_BYTES: usize = 1 << 20;

/// What the checks of a file's row groups have in common.
pub struct FileCheck {
    pub decoding: Decoding,
    /// The footer with the page indexes.
    pub indexed: ParquetMetaData,
    pub stats: Option<Stats>,
}

/// A row's place in the order of a file.
type Rank = (Vec<u8>, Reverse<u64>);

#[derive(Default)]
pub struct CheckedGroup {
    pub count: RowCount,
    /// Of its first row and its last.
    pub ends: Option<[Rank; 2]>,
}

pub struct GroupCheck {
    file: Arc<FileCheck>,
    group: usize,
    reader: Option<GroupReader>,
    checked: CheckedGroup,
}

impl GroupCheck {
    pub fn new(file: Arc<FileCheck>, group: usize) -> GroupCheck {
        GroupCheck { file, group, reader: None, checked: CheckedGroup::default() }
    }

    fn open(&self) -> Result<GroupReader> {
        self.file.decoding.open_group(self.group, |column, chunk| {
            let name = format!("column `{}` of row group {}", chunk.metadata.column_path().string(), self.group);
            self.checked_pages(column, chunk, &name).map_err(|cause| format!("{name}: {cause}").into())
        })
    }

    fn checked_pages(&self, column: usize, chunk: &Chunk<'_>, name: &str) -> Verdict<Box<dyn Pages>> {
        let indexed = &self.file.indexed;
        let (bounds, places) = indexed.column_index().zip(indexed.offset_index()).ok_or("it has no page index")?;
        let places = places[self.group][column].page_locations();
        check_places(chunk, places)?;
        check_dictionary(chunk)?;
        let pages = pages_of(chunk, Some(places))?;
        if chunk.metadata.column_path().parts().len() > 1 || is_fixed_size_dictionary(chunk.declared) {
            return Ok(pages);
        }
        let claims = Claims {
            column: name.to_owned(),
            metadata: chunk.metadata.clone(),
            index: bounds[self.group][column].clone(),
            bloom: footer::bloom_filter(chunk.source, chunk.metadata)?,
            page_rows: page_rows(chunk, places)?.into(),
        };
        claims.checking(pages)
    }

    fn check_batch(&mut self, batch: &Batch) -> Result<()> {
        let Decoding { input, codec, .. } = &self.file.decoding;
        let rank = |row| (batch.keys.row(row).data(), Reverse(batch.commits.value(row)));
        let owned_rank = |row| (rank(row).0.to_vec(), rank(row).1);
        let [_, last] = self.checked.ends.get_or_insert_with(|| [owned_rank(0), owned_rank(0)]);
        if *last > owned_rank(0) || !(0..batch.commits.len()).is_sorted_by_key(rank) {
            return Err(out_of_order(input));
        }
        *last = owned_rank(batch.last_row());
        if let Some(stats) = &self.file.stats {
            check_bounds(batch, codec, stats).map_err(|cause| Error::damaged(input.name(), cause))?;
        }
        self.checked.count += batch.count();
        Ok(())
    }
}

impl Steps for GroupCheck {
    type Outcome = CheckedGroup;

    fn step(&mut self) -> Result<Option<CheckedGroup>> {
        let mut reader = match self.reader.take() {
            Some(reader) => reader,
            None => self.open()?,
        };
        let mut bytes = 0;
        while bytes < STEP_BYTES {
            let Some(batch) = self.file.decoding.next_batch(&mut reader)? else {
                return Ok(Some(std::mem::take(&mut self.checked)));
            };
            self.check_batch(&batch)?;
            bytes += batch.row_bytes * batch.commits.len();
        }
        self.reader = Some(reader);
        Ok(None)
    }
}

/// The host finds each page through the offset index.
fn check_places(chunk: &Chunk<'_>, places: &[PageLocation]) -> Verdict {
    let claimed = places.iter().map(|place| (place.offset, i64::from(place.compressed_page_size)));
    if !chunk.data_headers().map(|page| (page.start as i64, (page.body.end - page.start) as i64)).eq(claimed) {
        return Err("the page index does not have the places of its pages".into());
    }
    Ok(())
}

/// The host's decoder makes this check too, but it never meets a dictionary that is read in pieces.
fn check_dictionary(chunk: &Chunk<'_>) -> Verdict {
    if let (DataType::Dictionary(key, values), Type::BYTE_ARRAY) = (chunk.declared, chunk.metadata.column_type())
        && let Some(dictionary) = chunk.headers.iter().find(|page| page.kind == PageKind::Dictionary)
        && capacity(key, values).is_some_and(|capacity| dictionary.values > capacity)
    {
        return Err("dictionary too large for its key type".into());
    }
    Ok(())
}

/// The rows of each page of a column that is not nested, by its own header. The offset index has to agree.
fn page_rows(chunk: &Chunk<'_>, places: &[PageLocation]) -> Verdict<Vec<usize>> {
    let page_rows: Vec<usize> = chunk.data_headers().map(|page| page.values).collect();
    let mut first_rows = Vec::new();
    let mut total = 0;
    for rows in &page_rows {
        first_rows.push(total as i64);
        total += rows;
    }
    if total != chunk.rows || !places.iter().map(|place| place.first_row_index).eq(first_rows) {
        return Err("the page index does not have the rows of its pages".into());
    }
    Ok(page_rows)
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
