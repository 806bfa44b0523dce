//! Writes sorted rows and tombstones as SSTs, into scratch files.

use std::fs::File;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef};
use compactd_storage::{Error, Result, Store};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use crate::keys::KeyCodec;
use crate::manifest::Stats;
use crate::reader::Batch;

/// A row group is buffered in memory, so wide rows end one early.
const MAX_ROW_GROUP_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 128 << 10;
const BLOOM_FALSE_POSITIVES: f64 = 0.01;
/// Rows are copied out of their batches in runs of at most so many rows and bytes, which keep so much else in memory.
const RUN_ROWS: usize = 4096;
const RUN_BYTES: usize = 1 << 20;
const RUN_BATCHES: usize = 256;
const RUN_BATCH_BYTES: usize = 16 << 20;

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
    writer: Option<ArrowWriter<File>>,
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
    written: Vec<Written>,
}

impl<'a> SstWriter<'a> {
    pub fn new(store: &'a Store, codec: &'a KeyCodec, schema: SchemaRef, shape: Shape) -> SstWriter<'a> {
        SstWriter {
            store,
            codec,
            schema,
            shape,
            sides: Default::default(),
            stats: Stats::default(),
            last: None,
            written: Vec::new(),
        }
    }

    fn start_file(&self, schema: SchemaRef, expected: u64) -> Result<ArrowWriter<File>> {
        // Tonbo cannot scan a file without page indexes.
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_statistics_enabled(EnabledStatistics::Page)
            .set_statistics_truncate_length(None)
            .set_data_page_size_limit(PAGE_BYTES)
            .set_dictionary_page_size_limit(PAGE_BYTES)
            .set_max_row_group_size(self.shape.row_group_rows as usize);
        for column in self.codec.columns.iter().map(|name| ColumnPath::from(name.as_str())) {
            properties = properties.set_column_bloom_filter_fpp(column.clone(), BLOOM_FALSE_POSITIVES);
            properties = properties.set_column_bloom_filter_ndv(column, expected.clamp(1, self.shape.row_group_rows));
        }
        // The last key column rarely repeats, but neighbours in it are alike: differences beat a dictionary.
        if let Some((name, field)) =
            self.codec.columns.last().and_then(|name| Some((name.as_str(), schema.field_with_name(name).ok()?)))
        {
            let encoding = match field.data_type() {
                DataType::Utf8 | DataType::Binary => Encoding::DELTA_BYTE_ARRAY,
                integer if integer.is_integer() => Encoding::DELTA_BINARY_PACKED,
                _ => Encoding::PLAIN,
            };
            properties =
                properties.set_column_dictionary_enabled(name.into(), false).set_column_encoding(name.into(), encoding);
        }
        ArrowWriter::try_new(self.store.scratch_file()?, schema, Some(properties.build())).map_err(failure)
    }

    /// Takes the winner of the next key.
    pub fn push(&mut self, batch: &Batch, row: usize, is_tombstone: bool) -> Result<()> {
        let side = &mut self.sides[usize::from(is_tombstone)];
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

        let (stats, commit) = (&mut self.stats, batch.commits.value(row));
        *if is_tombstone { &mut stats.tombstones } else { &mut stats.rows } += 1;
        stats.min_commit_ts = Some(stats.min_commit_ts.map_or(commit, |oldest| oldest.min(commit)));
        stats.max_commit_ts = stats.max_commit_ts.max(Some(commit));
        if stats.min_key.is_none() {
            stats.min_key = Some(self.codec.cells(&batch.rows, row).map_err(Error::refused)?);
        }
        self.last = Some((batch.rows.clone(), row));
        if is_run_full
            && self.copy_picked(usize::from(is_tombstone))? >= self.shape.file_bytes
            && self.written.len() + 1 < self.shape.files
        {
            self.close()?;
        }
        Ok(())
    }

    /// Returns the size of that side's file so far.
    fn copy_picked(&mut self, side: usize) -> Result<u64> {
        let Side { writer, batches, picked, .. } = std::mem::take(&mut self.sides[side]);
        let mut writer = match (writer, batches.first()) {
            (Some(writer), _) => writer,
            (None, _) if side == 0 => self.start_file(self.schema.clone(), self.shape.expected[0])?,
            (None, Some(first)) => self.start_file(first.schema(), self.shape.expected[1])?,
            (None, None) => return Ok(0),
        };
        if !picked.is_empty() {
            let batches: Vec<&RecordBatch> = batches.iter().map(Arc::as_ref).collect();
            writer
                .write(&arrow_select::interleave::interleave_record_batch(&batches, &picked).map_err(Error::refused)?)
                .map_err(failure)?;
        }
        if writer.memory_size() > MAX_ROW_GROUP_BYTES {
            writer.flush().map_err(failure)?;
        }
        let size = writer.bytes_written() + writer.in_progress_size();
        self.sides[side].writer = Some(writer);
        Ok(size as u64)
    }

    fn close(&mut self) -> Result<()> {
        let Some((batch, row)) = self.last.take() else { return Ok(()) };
        let mut finish = |side: usize| {
            self.copy_picked(side)?;
            self.sides[side].writer.take().map(|writer| writer.into_inner().map_err(failure)).transpose()
        };
        // The data file exists even if there are only tombstones.
        let (Some(data), tombstones) = (finish(0)?, finish(1)?) else { return Ok(()) };
        let (bytes, max_key) =
            (data.metadata().map_err(failure)?.len(), Some(self.codec.cells(&batch, row).map_err(Error::refused)?));
        self.written.push(Written {
            data,
            tombstones,
            stats: Stats { bytes, max_key, ..std::mem::take(&mut self.stats) },
        });
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Written>> {
        self.close().map(|()| self.written)
    }
}
