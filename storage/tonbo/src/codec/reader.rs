//! Reads one Parquet file of an SST, a batch at a time.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{Array, RecordBatch, UInt64Array};
use arrow_row::Rows;
use arrow_schema::SchemaRef;
use compactd_storage::{Error, Result, RowCount, TaskIo};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use crate::codec::dictionaries::working_schema;
use crate::codec::guard::guarded;
use crate::codec::keys::{COMMIT_COLUMN, KeyCodec};
use crate::codec::manifest::{Sst, sst_key};
use crate::codec::{fingerprint, footer};

/// A batch of a merge ends at whichever comes first.
const BATCH_ROWS: u64 = 2048;
const BATCH_BYTES: u64 = 256 << 10;
/// The host reads so many rows at once. A check does too, unless they are very wide: each batch has to fit the key
/// types of its dictionaries.
const HOST_BATCH_ROWS: u64 = 1024;
const CHECK_BATCH_BYTES: u64 = 4 << 20;
/// The host looks at a page's size once in this many rows, so its pages of wide rows are large.
const HOST_PAGE_ROWS: u64 = 1024;
/// An open file holds a dictionary and a page of each column, which grow with its rows until they are full.
const MEMORY_PER_ROW: u64 = 64;
const MEMORY_PER_FILE: std::ops::RangeInclusive<u64> = (1 << 20)..=(8 << 20);

/// A file to read, of which only the footer has been read.
pub struct Input {
    pub name: String,
    pub file: File,
    footer: ArrowReaderMetadata,
    pub is_tombstones: bool,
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
    pub async fn of(io: &TaskIo, sst: &Sst) -> Result<Vec<Input>> {
        let mut inputs = Vec::new();
        for (path, is_tombstones) in sst.paths().zip([false, true]) {
            let key = sst_key(path)?;
            let rows = sst.stats.as_ref().map(|stats| if is_tombstones { stats.tombstones } else { stats.rows });
            inputs.push(Input::new(key.to_string(), io.local_file(&key).await?, is_tombstones, rows)?);
        }
        Ok(inputs)
    }

    /// The columns as the file declares them.
    pub fn schema(&self) -> &SchemaRef {
        self.footer.schema()
    }

    pub fn metadata(&self) -> &ParquetMetaData {
        self.footer.metadata()
    }

    /// The mean size of a decoded row, in the row group where that is largest.
    fn row_bytes(&self) -> u64 {
        let decoded = |chunk: &ColumnChunkMetaData| {
            chunk.uncompressed_size().max(chunk.unencoded_byte_array_data_bytes().unwrap_or(0))
        };
        let groups = self.metadata().row_groups().iter();
        let means = groups
            .map(|group| group.columns().iter().map(decoded).fold(0, i64::saturating_add) / group.num_rows().max(1));
        means.fold(1, i64::max) as u64
    }

    /// About what reading it takes.
    pub fn memory(&self) -> u64 {
        let rows = self.metadata().file_metadata().num_rows().max(0) as u64;
        let usual = rows.saturating_mul(MEMORY_PER_ROW).clamp(*MEMORY_PER_FILE.start(), *MEMORY_PER_FILE.end());
        // A page, and the dictionary that came before it.
        usual.max(self.row_bytes().saturating_mul(rows.min(2 * HOST_PAGE_ROWS)))
    }
}

pub struct Batch {
    pub rows: Arc<RecordBatch>,
    pub keys: Rows,
    pub commits: UInt64Array,
    /// For the account of rows.
    pub fingerprints: Vec<u64>,
    /// In memory.
    pub bytes: usize,
}

impl Batch {
    /// `salt` goes into each fingerprint.
    pub fn new(name: &str, rows: RecordBatch, codec: &KeyCodec, salt: u64) -> Result<Batch> {
        let commits =
            rows.column_by_name(COMMIT_COLUMN).and_then(|column| column.as_primitive_opt::<UInt64Type>()).cloned();
        let commits = commits.ok_or_else(|| Error::damaged(name, format!("it has no `{COMMIT_COLUMN}` column")))?;
        if commits.null_count() > 0 {
            return Err(Error::damaged(name, format!("its `{COMMIT_COLUMN}` column has a null")));
        }
        Ok(Batch {
            keys: guarded(name, || codec.encode(&rows))?,
            commits,
            fingerprints: guarded(name, || fingerprint::hash_rows(&rows, salt))?,
            bytes: rows.get_array_memory_size(),
            rows: Arc::new(rows),
        })
    }

    /// A reader returns no empty batch.
    pub fn last_row(&self) -> usize {
        self.commits.len() - 1
    }
}

pub struct Reader {
    pub input: Input,
    /// The rows that have been returned.
    pub count: RowCount,
    /// The footer, with the types to decode into.
    decoding: ArrowReaderMetadata,
    batch_rows: usize,
    salt: u64,
    /// As in the host, no batch spans two row groups: their dictionaries might not fit together.
    unopened_groups: Range<usize>,
    open_group: Option<ParquetRecordBatchReader>,
}

impl Reader {
    /// Decodes into the working schema, and needs no page index.
    pub fn for_merge(input: Input) -> Result<Reader> {
        let options = ArrowReaderOptions::new().with_schema(working_schema(input.schema()));
        let decoding = guarded(&input.name, || ArrowReaderMetadata::try_new(input.footer.metadata().clone(), options))?;
        let batch_rows = (BATCH_BYTES / input.row_bytes()).clamp(1, BATCH_ROWS);
        Ok(Reader::new(input, decoding, batch_rows))
    }

    /// Decodes as the host does: into the declared types, finding each page through the page index in `indexed`.
    pub fn as_host(input: Input, indexed: Arc<ParquetMetaData>) -> Result<Reader> {
        let decoding = guarded(&input.name, || ArrowReaderMetadata::try_new(indexed, Default::default()))?;
        let batch_rows = (CHECK_BATCH_BYTES / input.row_bytes()).clamp(1, HOST_BATCH_ROWS);
        Ok(Reader::new(input, decoding, batch_rows))
    }

    fn new(input: Input, decoding: ArrowReaderMetadata, batch_rows: u64) -> Reader {
        Reader {
            count: RowCount::default(),
            decoding,
            batch_rows: batch_rows as usize,
            salt: if input.is_tombstones { 0 } else { fingerprint::hash_columns(input.schema().fields()) },
            unopened_groups: 0..input.metadata().num_row_groups(),
            open_group: None,
            input,
        }
    }

    fn decode(&mut self) -> Result<Option<RecordBatch>, ParquetError> {
        loop {
            match self.open_group.as_mut().and_then(Iterator::next).transpose()? {
                Some(rows) if rows.num_rows() == 0 => continue,
                Some(rows) => return Ok(Some(rows)),
                None => self.open_group = None,
            }
            let Some(group) = self.unopened_groups.next() else { return Ok(None) };
            let builder =
                ParquetRecordBatchReaderBuilder::new_with_metadata(self.input.file.try_clone()?, self.decoding.clone());
            self.open_group = Some(builder.with_row_groups(vec![group]).with_batch_size(self.batch_rows).build()?);
        }
    }

    /// Parquet has no checksum here, so the row count in the manifest is all that there is to check against.
    pub fn next(&mut self, codec: &KeyCodec) -> Result<Option<Batch>> {
        let name = self.input.name.clone();
        let miscounted = || Error::damaged(&name, "it does not have as many rows as the manifest says");
        let Some(rows) = guarded(&name, || self.decode())? else {
            return if self.input.rows.is_some_and(|rows| rows != self.count.rows) {
                Err(miscounted())
            } else {
                Ok(None)
            };
        };
        let batch = Batch::new(&name, rows, codec, self.salt)?;
        for &fingerprint in &batch.fingerprints {
            self.count.add_row(fingerprint);
        }
        if self.input.rows.is_some_and(|rows| rows < self.count.rows) {
            return Err(miscounted());
        }
        Ok(Some(batch))
    }
}
