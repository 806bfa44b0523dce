//! Writes sorted rows and tombstones as SSTs, into scratch files.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use arrow_select::interleave::interleave_record_batch;
use compactd_storage::{Error, Result, Store, is_planted};

use crate::codec::keys::KeyCodec;
use crate::codec::manifest::Stats;
use crate::codec::merger::Entry;
use crate::codec::parquet_file::ParquetFile;

/// Rows are copied out of their batches in runs of at most so many rows and bytes, which keep so much else in memory.
const RUN_ROWS: usize = 4096;
const RUN_BYTES: usize = 1 << 20;
const RUN_BATCHES: usize = 256;
const RUN_BATCH_BYTES: usize = 16 << 20;

/// The two files of an SST, as positions in arrays.
const DATA: usize = 0;
const SIDECAR: usize = 1;

#[derive(Clone, Copy)]
pub struct Shape {
    pub row_group_rows: u64,
    /// At most so many rows and tombstones will come, which sizes the bloom filters.
    pub expected: [u64; 2],
    pub file_bytes: u64,
    pub files: usize,
}

pub struct Written {
    pub data: File,
    pub tombstones: Option<File>,
    pub stats: Stats,
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::io("write", "an SST", cause)
}

/// The data file or the sidecar.
#[derive(Default)]
struct Side {
    file: Option<ParquetFile>,
    batches: Vec<Arc<RecordBatch>>,
    /// Rows to copy, by their batch and their place in it.
    picked: Vec<(usize, usize)>,
    picked_bytes: usize,
    batch_bytes: usize,
}

pub struct SstWriter<'a> {
    store: &'a Store,
    codec: &'a KeyCodec,
    schema: SchemaRef,
    shape: Shape,
    sides: [Side; 2],
    stats: Stats,
    last: Option<(Arc<RecordBatch>, usize)>,
    /// The SST has reached its size, and ends with the present key.
    is_full: bool,
    written: Vec<Written>,
}

impl<'a> SstWriter<'a> {
    /// `schema` is what the data files will declare.
    pub fn new(store: &'a Store, codec: &'a KeyCodec, schema: SchemaRef, shape: Shape) -> SstWriter<'a> {
        SstWriter {
            store,
            codec,
            schema,
            shape,
            sides: Default::default(),
            stats: Stats::default(),
            last: None,
            is_full: false,
            written: Vec::new(),
        }
    }

    fn start_file(&self, schema: SchemaRef, expected: u64) -> Result<ParquetFile> {
        let file = self.store.scratch_file()?;
        ParquetFile::new(file, schema, &self.codec.columns, self.shape.row_group_rows as usize, expected as usize)
            .map_err(failure)
    }

    /// Takes the next entry to keep.
    pub fn push(&mut self, Entry { batch, row, change, newer }: Entry<'_>) -> Result<()> {
        // SSTs that shared a key would overlap, and `leveled` would merge them again without end.
        if self.is_full && newer.is_none() {
            self.close()?;
        }
        let which = if change.is_tombstone { SIDECAR } else { DATA };
        let side = &mut self.sides[which];
        let position = side.batches.iter().rposition(|held| Arc::ptr_eq(held, &batch.rows)).unwrap_or_else(|| {
            side.batches.push(batch.rows.clone());
            side.batch_bytes += batch.bytes;
            side.batches.len() - 1
        });
        side.picked.push((position, row));
        side.picked_bytes += batch.bytes / batch.commits.len();
        let is_run_full = side.picked.len() >= RUN_ROWS
            || side.picked_bytes >= RUN_BYTES
            || side.batches.len() >= RUN_BATCHES
            || side.batch_bytes >= RUN_BATCH_BYTES;

        let stats = &mut self.stats;
        *if change.is_tombstone { &mut stats.tombstones } else { &mut stats.rows } += 1;
        stats.min_commit_ts = Some(stats.min_commit_ts.map_or(change.commit, |oldest| oldest.min(change.commit)));
        stats.max_commit_ts = stats.max_commit_ts.max(Some(change.commit));
        if stats.min_key.is_none() {
            stats.min_key = Some(self.codec.cells(&batch.rows, row).map_err(Error::refused)?);
        }
        self.last = Some((batch.rows.clone(), row));
        if is_run_full {
            let bytes = self.copy_picked(which)?;
            self.is_full |= bytes >= self.shape.file_bytes && self.written.len() + 1 < self.shape.files;
        }
        Ok(())
    }

    /// Returns the size of that side's file so far.
    fn copy_picked(&mut self, side: usize) -> Result<u64> {
        let Side { file, batches, mut picked, .. } = std::mem::take(&mut self.sides[side]);
        let mut file = match (file, batches.first()) {
            (Some(file), _) => file,
            (None, _) if side == DATA => self.start_file(self.schema.clone(), self.shape.expected[DATA])?,
            (None, Some(first)) => self.start_file(first.schema(), self.shape.expected[SIDECAR])?,
            (None, None) => return Ok(0),
        };
        if side == DATA && picked.len() > 2 {
            self.plant_bug_in_run(&mut picked);
        }
        if !picked.is_empty() {
            let batches: Vec<&RecordBatch> = batches.iter().map(Arc::as_ref).collect();
            file.write(&interleave_record_batch(&batches, &picked).map_err(Error::defect)?).map_err(failure)?;
        }
        let bytes = file.bytes();
        self.sides[side].file = Some(file);
        Ok(bytes)
    }

    fn plant_bug_in_run(&mut self, picked: &mut Vec<(usize, usize)>) {
        if is_planted("row_dropped") {
            picked.remove(1);
            self.stats.rows -= 1;
        }
        if is_planted("row_repeated") {
            picked[1] = picked[0];
        }
        if is_planted("entries_swapped") {
            picked.swap(1, 2);
        }
    }

    fn close(&mut self) -> Result<()> {
        let Some((batch, row)) = self.last.take() else { return Ok(()) };
        self.is_full = false;
        let mut finish = |side: usize| {
            self.copy_picked(side)?;
            self.sides[side].file.take().map(|file| file.finish().map_err(failure)).transpose()
        };
        // The data file exists even if there are only tombstones.
        let (Some(data), tombstones) = (finish(DATA)?, finish(SIDECAR)?) else { return Ok(()) };
        if is_planted("undecodable_output") {
            data.write_all_at(&[0xff; 16], b"PAR1".len() as u64).map_err(failure)?;
        }
        let stats = Stats {
            bytes: data.metadata().map_err(failure)?.len(),
            max_key: Some(self.codec.cells(&batch, row).map_err(Error::refused)?),
            ..std::mem::take(&mut self.stats)
        };
        self.written.push(Written { data, tombstones, stats });
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Written>> {
        self.close().map(|()| self.written)
    }
}
