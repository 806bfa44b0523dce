//! Reads one Parquet file of an SST, a batch at a time.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{Array, RecordBatch, RecordBatchReader, UInt64Array};
use arrow_row::Rows;
use arrow_schema::{ArrowError, DataType, SchemaRef};
use compactd_storage::{Error, Result, RowCount};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::column::page::{PageIterator, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};

use crate::codec::chunk::Chunk;
use crate::codec::chunk_pages::pages_of;
use crate::codec::dictionaries::{leaf_types, working_schema};
use crate::codec::fingerprint;
use crate::codec::guard::guarded;
use crate::codec::input::{BATCH_BYTES, Input, row_bytes};
use crate::codec::keys::{COMMIT_COLUMN, KeyCodec};
use crate::codec::pages::{InOrder, Pages};
use crate::codec::source::Verdict;

const MERGE_BATCH_ROWS: u64 = 2048;
/// The host reads so many rows at once, and each batch has to fit the key types of its dictionaries. So a check reads
/// as many of a table that has dictionaries, unless they are very wide.
const HOST_BATCH_ROWS: u64 = 1024;
const DICTIONARY_BATCH_BYTES: u64 = 4 << 20;

pub struct Batch {
    pub rows: Arc<RecordBatch>,
    pub keys: Rows,
    pub commits: UInt64Array,
    /// For the account of rows.
    pub fingerprints: Vec<u64>,
    /// The mean, in memory.
    pub row_bytes: usize,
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
            row_bytes: rows.get_array_memory_size() / rows.num_rows().max(1),
            rows: Arc::new(rows),
        })
    }

    /// A reader returns no empty batch.
    pub fn last_row(&self) -> usize {
        self.commits.len() - 1
    }

    pub fn count(&self) -> RowCount {
        let mut count = RowCount::default();
        for &fingerprint in &self.fingerprints {
            count.add_row(fingerprint);
        }
        count
    }
}

/// The pages of one row group, in the form that the library's reader takes them in.
struct GroupPages<'a> {
    metadata: &'a ParquetMetaData,
    group: &'a RowGroupMetaData,
    columns: RefCell<Vec<Option<Box<dyn Pages>>>>,
}

struct ColumnPages(Option<Box<dyn Pages>>);

impl Iterator for ColumnPages {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(InOrder::boxed).map(Ok)
    }
}

impl PageIterator for ColumnPages {}

impl RowGroups for GroupPages<'_> {
    fn num_rows(&self) -> usize {
        self.group.num_rows() as usize
    }

    fn column_chunks(&self, column: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        match self.columns.borrow_mut().get_mut(column).and_then(Option::take) {
            Some(pages) => Ok(Box::new(ColumnPages(Some(pages)))),
            None => Err(ParquetError::General("a row group lacks a column".to_owned())),
        }
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group))
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}

/// An error of our own [`Pages`] without what the library puts in front of it.
fn plain_cause(error: ArrowError) -> String {
    match error {
        ArrowError::ParquetError(cause) => cause.trim_start_matches("External: ").to_owned(),
        other => other.to_string(),
    }
}

/// As in the host, no batch spans two row groups: their dictionaries might not fit together.
pub struct GroupReader {
    batches: ParquetRecordBatchReader,
    rows_left: usize,
}

/// How the rows of one file are decoded.
pub struct Decoding {
    pub input: Input,
    pub codec: Arc<KeyCodec>,
    /// The types to decode into.
    schema: SchemaRef,
    levels: FieldLevels,
    /// A batch ends at whichever comes first.
    batch_rows: u64,
    pub batch_bytes: u64,
    salt: u64,
}

impl Decoding {
    /// Into the working schema.
    fn for_merge(input: Input, codec: Arc<KeyCodec>) -> Result<Decoding> {
        Decoding::new(working_schema(input.schema()), input, codec, MERGE_BATCH_ROWS, BATCH_BYTES)
    }

    /// Into the declared types.
    pub fn as_host(input: Input, codec: Arc<KeyCodec>) -> Result<Decoding> {
        let has_dictionary = leaf_types(input.schema()).iter().any(|leaf| matches!(leaf, DataType::Dictionary(..)));
        let batch_bytes = if has_dictionary { DICTIONARY_BATCH_BYTES } else { BATCH_BYTES };
        Decoding::new(input.schema().clone(), input, codec, HOST_BATCH_ROWS, batch_bytes)
    }

    fn new(
        schema: SchemaRef,
        input: Input,
        codec: Arc<KeyCodec>,
        batch_rows: u64,
        batch_bytes: u64,
    ) -> Result<Decoding> {
        let columns = input.metadata().file_metadata().schema_descr();
        let levels = input
            .source
            .decoding(|| parquet_to_arrow_field_levels(columns, ProjectionMask::all(), Some(schema.fields())))?;
        let salt = if input.is_tombstones { 0 } else { fingerprint::hash_columns(input.schema().fields()) };
        Ok(Decoding { input, codec, schema, levels, batch_rows, batch_bytes, salt })
    }

    /// `pages` gives those of each column, with its position.
    pub fn open_group(
        &self,
        group: usize,
        pages: impl Fn(usize, &Chunk<'_>) -> Verdict<Box<dyn Pages>>,
    ) -> Result<GroupReader> {
        self.input.source.decoding(|| -> Verdict<GroupReader> {
            let (metadata, chunks) = (self.input.metadata(), self.input.chunks(group)?);
            let columns = chunks.iter().enumerate().map(|(column, chunk)| pages(column, chunk).map(Some));
            let columns = RefCell::new(columns.collect::<Verdict<_>>()?);
            let pages = GroupPages { metadata, group: metadata.row_group(group), columns };
            let batch_rows = (self.batch_bytes / row_bytes(&chunks)).clamp(1, self.batch_rows) as usize;
            let batches = ParquetRecordBatchReader::try_new_with_row_groups(&self.levels, &pages, batch_rows, None)?;
            if batches.schema().fields() != self.schema.fields() {
                return Err("its columns do not have the types that it declares".into());
            }
            Ok(GroupReader { batches, rows_left: pages.num_rows() })
        })
    }

    pub fn next_batch(&self, group: &mut GroupReader) -> Result<Option<Batch>> {
        let miscounted = || Error::damaged(self.input.name(), "a row group does not have as many rows as it says");
        let rows = self.input.source.decoding(|| group.batches.next().transpose().map_err(plain_cause))?;
        let Some(rows) = rows.filter(|rows| rows.num_rows() > 0) else {
            return if group.rows_left == 0 { Ok(None) } else { Err(miscounted()) };
        };
        group.rows_left = group.rows_left.checked_sub(rows.num_rows()).ok_or_else(miscounted)?;
        Batch::new(self.input.name(), rows, &self.codec, self.salt).map(Some)
    }
}

/// All rows of a file, for a merge. It needs no page index.
pub struct Reader {
    decoding: Decoding,
    /// The rows that have been returned.
    pub count: RowCount,
    unopened_groups: Range<usize>,
    open_group: Option<GroupReader>,
}

impl Reader {
    pub fn for_merge(input: Input, codec: Arc<KeyCodec>) -> Result<Reader> {
        input.check_row_count()?;
        let unopened_groups = 0..input.metadata().num_row_groups();
        let decoding = Decoding::for_merge(input, codec)?;
        Ok(Reader { decoding, count: RowCount::default(), unopened_groups, open_group: None })
    }

    pub fn next(&mut self) -> Result<Option<Batch>> {
        loop {
            if let Some(group) = &mut self.open_group
                && let Some(batch) = self.decoding.next_batch(group)?
            {
                self.count += batch.count();
                return Ok(Some(batch));
            }
            self.open_group = None;
            let Some(group) = self.unopened_groups.next() else { return Ok(None) };
            self.open_group = Some(self.decoding.open_group(group, |_, chunk| pages_of(chunk, None))?);
        }
    }
}
