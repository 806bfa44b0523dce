//! Reads one Parquet file of an SST, a batch at a time.

use std::fs::File;

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{RecordBatch, RecordBatchReader, UInt64Array};
use arrow_row::Rows;
use arrow_schema::SchemaRef;
use compactd_storage::{Error, JobIo, Result};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::file::metadata::ColumnChunkMetaData;

use crate::footer;
use crate::guard::guarded;
use crate::keys::{COMMIT_COLUMN, KeyCodec};
use crate::manifest::{Sst, sst_key};

/// A batch ends at whichever comes first.
const BATCH_ROWS: u64 = 2048;
const BATCH_BYTES: u64 = 256 << 10;
/// The host looks at a page's size once in this many rows, so its pages of wide rows are large.
const HOST_PAGE_ROWS: u64 = 1024;
/// An open file holds a dictionary and a page of each column, which grow with its rows until they are full.
const MEMORY_PER_ROW: u64 = 64;
const MEMORY_PER_FILE: std::ops::RangeInclusive<u64> = (1 << 20)..=(8 << 20);

/// A file to merge, of which only the footer has been read.
pub struct Input {
    pub name: String,
    file: File,
    footer: ArrowReaderMetadata,
    is_tombstones: bool,
    /// What the manifest says that it holds.
    rows: Option<u64>,
}

impl Input {
    pub fn new(name: String, file: File, is_tombstones: bool, rows: Option<u64>) -> Result<Input> {
        let footer = Arc::new(footer::read(&name, &file)?);
        let footer = guarded(&name, || ArrowReaderMetadata::try_new(footer, Default::default()))?;
        Ok(Input { name, file, footer, is_tombstones, rows })
    }

    /// The data file, and the sidecar if there is one.
    pub async fn of(io: &JobIo, sst: &Sst) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        for (path, is_tombstones) in sst.paths().zip([false, true]) {
            let key = sst_key(path)?;
            let rows = sst.stats.as_ref().map(|stats| if is_tombstones { stats.tombstones } else { stats.rows });
            inputs.push(Input::new(key.to_string(), io.local_file(&key).await?, is_tombstones, rows)?);
        }
        Ok(inputs)
    }

    pub fn schema(&self) -> &SchemaRef {
        self.footer.schema()
    }

    /// The mean size of a decoded row, in the row group where that is largest.
    fn row_bytes(&self) -> u64 {
        let decoded = |chunk: &ColumnChunkMetaData| {
            chunk.uncompressed_size().max(chunk.unencoded_byte_array_data_bytes().unwrap_or(0))
        };
        let groups = self.footer.metadata().row_groups().iter();
        let means = groups
            .map(|group| group.columns().iter().map(decoded).fold(0, i64::saturating_add) / group.num_rows().max(1));
        means.fold(1, i64::max) as u64
    }

    /// About what reading it takes.
    pub fn memory(&self) -> u64 {
        let rows = self.footer.metadata().file_metadata().num_rows().max(0) as u64;
        let usual = rows.saturating_mul(MEMORY_PER_ROW).clamp(*MEMORY_PER_FILE.start(), *MEMORY_PER_FILE.end());
        // A page, and the dictionary that came before it.
        usual.max(self.row_bytes().saturating_mul(rows.min(2 * HOST_PAGE_ROWS)))
    }
}

pub struct Batch {
    pub rows: Arc<RecordBatch>,
    pub keys: Rows,
    pub commits: UInt64Array,
    /// In memory.
    pub bytes: usize,
}

impl Batch {
    pub fn new(name: &str, rows: RecordBatch, codec: &KeyCodec) -> Result<Batch> {
        let commits =
            rows.column_by_name(COMMIT_COLUMN).and_then(|column| column.as_primitive_opt::<UInt64Type>()).cloned();
        let commits = commits.ok_or_else(|| Error::damaged(name, format!("it has no `{COMMIT_COLUMN}` column")))?;
        let (keys, bytes) = (guarded(name, || codec.encode(&rows))?, rows.get_array_memory_size());
        Ok(Batch { keys, commits, bytes, rows: Arc::new(rows) })
    }
}

pub struct Reader {
    pub name: String,
    pub is_tombstones: bool,
    batches: ParquetRecordBatchReader,
    unread: Option<u64>,
}

impl Reader {
    pub fn open(input: Input) -> Result<Reader> {
        let batch_rows = (BATCH_BYTES / input.row_bytes()).clamp(1, BATCH_ROWS) as usize;
        let Input { name, file, footer, is_tombstones, rows } = input;
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, footer).with_batch_size(batch_rows);
        Ok(Reader { batches: guarded(&name, || builder.build())?, name, is_tombstones, unread: rows })
    }

    pub fn schema(&self) -> SchemaRef {
        self.batches.schema()
    }

    /// Parquet has no checksum here, so the row count in the manifest is all that there is to check against.
    pub fn next(&mut self, codec: &KeyCodec) -> Result<Option<Batch>> {
        let rows = guarded(&self.name, || {
            self.batches.find(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)).transpose()
        })?;
        let count = rows.as_ref().map_or(0, |rows| rows.num_rows() as u64);
        if self.unread.is_some_and(|unread| unread < count || (rows.is_none() && unread > 0)) {
            return Err(Error::damaged(&self.name, "it does not have as many rows as the manifest says"));
        }
        self.unread = self.unread.map(|unread| unread - count);
        rows.map(|rows| Batch::new(&self.name, rows, codec)).transpose()
    }
}
