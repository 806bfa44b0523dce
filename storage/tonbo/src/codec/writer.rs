//! Writes sorted rows and tombstones as SSTs. A helper encodes each run of rows while the next one is picked.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use arrow_select::interleave::interleave_record_batch;
use compactd_storage::{Error, Result, TaskIo, is_planted};

use crate::codec::helpers::{Helpers, Pending};
use crate::codec::manifest::Stats;
use crate::codec::merger::{Entry, Merger};
use crate::codec::parquet_file::{FileLayout, ParquetFile};
use crate::codec::sink::Sink;

/// Rows are copied out of their batches in runs of at most so many rows and bytes.
const RUN_ROWS: usize = 4096;
const RUN_BYTES: usize = 512 << 10;
/// A run keeps the batches of its rows in memory: at most so many for each file that is being merged.
const RUN_BATCHES_PER_INPUT: usize = 2;
/// A row group gets this part of the job's memory, within these limits. It is there twice while it is written.
const ROW_GROUP_SHARE: usize = 8;
const ROW_GROUP_BYTES: RangeInclusive<usize> = (1 << 20)..=(8 << 20);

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

pub struct Written<S> {
    pub data: S,
    pub tombstones: Option<S>,
    pub stats: Stats,
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::io("write", "an SST", cause)
}

/// Rows to copy into one file.
#[derive(Default)]
struct Run {
    batches: Vec<Arc<RecordBatch>>,
    /// By their batch and their place in it.
    picked: Vec<(usize, usize)>,
    bytes: usize,
}

impl Run {
    fn copy_into(self, parquet: &mut ParquetFile) -> Result<()> {
        if self.picked.is_empty() {
            return Ok(());
        }
        let batches: Vec<&RecordBatch> = self.batches.iter().map(Arc::as_ref).collect();
        let rows = interleave_record_batch(&batches, &self.picked).map_err(Error::defect)?;
        drop(self);
        parquet.write(&rows).map_err(failure)
    }
}

/// The data file or the sidecar.
struct OpenFile<S> {
    sink: S,
    /// The bytes in the sink.
    len: u64,
    /// The encoder, once its job is done.
    parquet: Pending<ParquetFile>,
    /// About the size of the file before that job.
    encoded_bytes: u64,
}

impl<S: Sink> OpenFile<S> {
    /// Starts `job` once the one before is done, and writes what that one has made.
    async fn then(
        self,
        io: &TaskIo,
        helpers: &Helpers,
        job: impl FnOnce(&mut ParquetFile) -> Result<()> + Send + 'static,
    ) -> Result<OpenFile<S>> {
        let OpenFile { mut sink, mut len, parquet, .. } = self;
        let mut parquet = parquet.wait()?;
        let (blocks, encoded_bytes) = (parquet.take_blocks(), parquet.bytes());
        let parquet = helpers.start(move || job(&mut parquet).map(|()| parquet));
        for mut block in blocks {
            if len == 0 && is_planted("undecodable_output") {
                block[b"PAR1".len()..][..16].fill(0xff);
            }
            sink.write(io, &block).await?;
            len += block.len() as u64;
        }
        Ok(OpenFile { sink, len, parquet, encoded_bytes })
    }

    async fn catch_up(self, io: &TaskIo, helpers: &Helpers) -> Result<OpenFile<S>> {
        self.then(io, helpers, |_| Ok(())).await
    }
}

pub struct SstWriter<'a, S> {
    io: &'a TaskIo,
    helpers: &'a Helpers,
    table: &'a Merger,
    shape: Shape,
    max_run_batches: usize,
    runs: [Run; 2],
    files: [Option<OpenFile<S>>; 2],
    stats: Stats,
    /// Where the last entry went, and that entry once its run has ended.
    last_side: usize,
    last: Option<(Arc<RecordBatch>, usize)>,
    /// The SST has reached its size, and ends with the present key.
    is_full: bool,
    written: Vec<Written<S>>,
}

impl<'a, S: Sink> SstWriter<'a, S> {
    /// The entries will come from so many `inputs`.
    pub fn new(io: &'a TaskIo, helpers: &'a Helpers, table: &'a Merger, shape: Shape, inputs: usize) -> Self {
        SstWriter {
            io,
            helpers,
            table,
            shape,
            max_run_batches: RUN_BATCHES_PER_INPUT * inputs,
            runs: Default::default(),
            files: [None, None],
            stats: Stats::default(),
            last_side: DATA,
            last: None,
            is_full: false,
            written: Vec::new(),
        }
    }

    fn start_file(&self, declared: SchemaRef, side: usize) -> Result<OpenFile<S>> {
        let layout = FileLayout {
            declared,
            key_columns: self.table.codec.columns.clone(),
            row_group_rows: self.shape.row_group_rows as usize,
            row_group_bytes: (self.io.memory() / ROW_GROUP_SHARE)
                .clamp(*ROW_GROUP_BYTES.start(), *ROW_GROUP_BYTES.end()),
            expected_rows: self.shape.expected[side] as usize,
            is_scratch: S::IS_SCRATCH,
        };
        // All files are held until the last one is written, since their names depend on how many there are.
        let sink = S::create(&self.io.share(self.shape.files))?;
        let parquet = self.helpers.start(move || ParquetFile::new(layout).map_err(failure));
        Ok(OpenFile { sink, len: 0, parquet, encoded_bytes: 0 })
    }

    /// Takes the next entry to keep.
    pub async fn push(&mut self, Entry { batch, row, change, newer }: Entry<'_>) -> Result<()> {
        // SSTs that shared a key would overlap, and `leveled` would merge them again without end.
        if self.is_full && newer.is_none() {
            self.close().await?;
        }
        let stats = &mut self.stats;
        *if change.is_tombstone { &mut stats.tombstones } else { &mut stats.rows } += 1;
        stats.min_commit_ts = Some(stats.min_commit_ts.map_or(change.commit, |oldest| oldest.min(change.commit)));
        stats.max_commit_ts = stats.max_commit_ts.max(Some(change.commit));
        if stats.min_key.is_none() {
            stats.min_key = Some(self.table.codec.cells(&batch.rows, row).map_err(Error::refused)?);
        }

        self.last_side = if change.is_tombstone { SIDECAR } else { DATA };
        let run = &mut self.runs[self.last_side];
        let position = run.batches.iter().rposition(|held| Arc::ptr_eq(held, &batch.rows)).unwrap_or_else(|| {
            run.batches.push(batch.rows.clone());
            run.batches.len() - 1
        });
        run.picked.push((position, row));
        run.bytes += batch.row_bytes;
        if run.picked.len() >= RUN_ROWS || run.bytes >= RUN_BYTES || run.batches.len() >= self.max_run_batches {
            self.end_run(self.last_side).await?;
        }
        Ok(())
    }

    async fn end_run(&mut self, side: usize) -> Result<()> {
        let mut run = std::mem::take(&mut self.runs[side]);
        let file = match (self.files[side].take(), run.batches.first()) {
            (Some(file), _) => file,
            // The data file exists even if there are only tombstones.
            (None, _) if side == DATA => self.start_file(self.table.schema.clone(), DATA)?,
            (None, Some(first)) => self.start_file(first.schema(), SIDECAR)?,
            (None, None) => return Ok(()),
        };
        if side == self.last_side
            && let Some(&(batch, row)) = run.picked.last()
        {
            self.last = Some((run.batches[batch].clone(), row));
        }
        if side == DATA && run.picked.len() > 2 {
            self.plant_bug_in_run(&mut run.picked);
        }
        let run_bytes = run.bytes as u64;
        let mut file = file.then(self.io, self.helpers, |parquet| run.copy_into(parquet)).await?;
        let may_cut = self.written.len() + 1 < self.shape.files;
        if may_cut && file.encoded_bytes + run_bytes >= self.shape.file_bytes {
            file = file.catch_up(self.io, self.helpers).await?;
            self.is_full |= file.encoded_bytes >= self.shape.file_bytes;
        }
        self.files[side] = Some(file);
        Ok(())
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

    async fn finish_file(&mut self, side: usize) -> Result<Option<OpenFile<S>>> {
        self.end_run(side).await?;
        let Some(file) = self.files[side].take() else { return Ok(None) };
        let file = file.then(self.io, self.helpers, |parquet| parquet.finish().map_err(failure)).await?;
        file.catch_up(self.io, self.helpers).await.map(Some)
    }

    async fn close(&mut self) -> Result<()> {
        if self.stats.min_key.is_none() {
            return Ok(());
        }
        let (data, tombstones) = (self.finish_file(DATA).await?, self.finish_file(SIDECAR).await?);
        let (data, (batch, row)) = data.zip(self.last.take()).ok_or_else(|| Error::defect("an SST has no rows"))?;
        let stats = Stats {
            bytes: data.len,
            max_key: Some(self.table.codec.cells(&batch, row).map_err(Error::refused)?),
            ..std::mem::take(&mut self.stats)
        };
        self.written.push(Written { data: data.sink, tombstones: tombstones.map(|file| file.sink), stats });
        self.is_full = false;
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Vec<Written<S>>> {
        self.close().await?;
        Ok(self.written)
    }
}
