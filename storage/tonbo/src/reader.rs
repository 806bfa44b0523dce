//! Reads one Parquet file of an SST, a batch at a time.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{RecordBatch, RecordBatchReader, UInt64Array};
use arrow_row::Rows;
use arrow_schema::SchemaRef;
use compactd_storage::{Error, JobIo, Result};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};

use crate::keys::{COMMIT_COLUMN, KeyCodec};
use crate::manifest::{Sst, sst_key};

const BATCH_ROWS: usize = 2048;

/// A file to merge, before it is opened for reading.
pub struct Input {
    pub name: String,
    pub file: File,
    pub is_tombstones: bool,
    /// What the manifest says that it holds.
    pub rows: Option<u64>,
}

impl Input {
    pub async fn of(io: &JobIo, sst: &Sst) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        for (path, is_tombstones) in sst.paths().zip([false, true]) {
            let (key, rows) = (
                sst_key(path)?,
                sst.stats.as_ref().map(|stats| if is_tombstones { stats.tombstones } else { stats.rows }),
            );
            inputs.push(Input { file: io.local_file(&key).await?, name: key.to_string(), is_tombstones, rows });
        }
        Ok(inputs)
    }
}

/// The Parquet decoder can panic on a damaged page, and that is damage like any other.
fn guarded<T, E: std::fmt::Display>(name: &str, decode: impl FnOnce() -> std::result::Result<T, E>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(decode)) {
        Ok(decoded) => decoded.map_err(|cause| Error::damaged(name, cause)),
        Err(_) => Err(Error::damaged(name, "a Parquet page cannot be decoded")),
    }
}

pub struct Batch {
    pub rows: Arc<RecordBatch>,
    pub keys: Rows,
    pub commits: UInt64Array,
}

pub struct Reader {
    pub name: String,
    pub is_tombstones: bool,
    batches: ParquetRecordBatchReader,
    unread: Option<u64>,
}

impl Reader {
    pub fn open(Input { name, file, is_tombstones, rows }: Input) -> Result<Reader> {
        let batches =
            guarded(&name, || ParquetRecordBatchReaderBuilder::try_new(file)?.with_batch_size(BATCH_ROWS).build())?;
        Ok(Reader { name, is_tombstones, batches, unread: rows })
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
        let Some(rows) = rows else { return Ok(None) };
        let commits =
            rows.column_by_name(COMMIT_COLUMN).and_then(|column| column.as_primitive_opt::<UInt64Type>()).cloned();
        let commits =
            commits.ok_or_else(|| Error::damaged(&self.name, format!("it has no `{COMMIT_COLUMN}` column")))?;
        Ok(Some(Batch { keys: guarded(&self.name, || codec.encode(&rows))?, commits, rows: Arc::new(rows) }))
    }
}
