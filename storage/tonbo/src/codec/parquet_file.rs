//! Encodes one Parquet file, in row groups that the host can read.

use std::io::{self, Write};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Schema, SchemaRef};
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::arrow::{ArrowSchemaConverter, add_encoded_arrow_schema_to_metadata};
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::errors::Result;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::ColumnPath;

use crate::codec::dictionaries::{
    self, Dictionaries, HOST_DICTIONARY_BYTES, is_fixed_size_dictionary, leaf_types, working_schema,
};

/// The file is handed on in blocks of this size, each of which waits for the rate limit.
const BLOCK_BYTES: usize = 256 << 10;
const PAGE_BYTES: usize = 128 << 10;
const BLOOM_FALSE_POSITIVES: f64 = 0.01;

struct RowGroup {
    columns: Vec<ArrowColumnWriter>,
    dictionaries: Dictionaries,
    rows: usize,
}

/// The bytes of the file that have not been taken yet.
#[derive(Default)]
struct Blocks(Vec<Vec<u8>>);

impl Write for Blocks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut block =
            self.0.pop_if(|last| last.len() < BLOCK_BYTES).unwrap_or_else(|| Vec::with_capacity(BLOCK_BYTES));
        let count = bytes.len().min(BLOCK_BYTES - block.len());
        block.extend_from_slice(&bytes[..count]);
        self.0.push(block);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct FileLayout {
    /// The columns that the file declares.
    pub declared: SchemaRef,
    pub key_columns: Vec<String>,
    pub row_group_rows: usize,
    /// A row group is buffered in memory, so wide rows end one early.
    pub row_group_bytes: usize,
    /// The rows that the next row group's bloom filters are sized for.
    pub expected_rows: usize,
    /// Only a later pass reads it, which has no use for indexes.
    pub is_scratch: bool,
}

pub struct ParquetFile {
    writer: SerializedFileWriter<Blocks>,
    layout: FileLayout,
    working: SchemaRef,
    open_group: Option<RowGroup>,
}

fn properties(layout: &FileLayout) -> WriterProperties {
    let FileLayout { declared: schema, key_columns, .. } = layout;
    let needs_whole_dictionaries = leaf_types(schema).into_iter().any(is_fixed_size_dictionary);
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_data_page_size_limit(PAGE_BYTES)
        .set_dictionary_page_size_limit(if needs_whole_dictionaries { HOST_DICTIONARY_BYTES } else { PAGE_BYTES });
    if layout.is_scratch {
        // Without any statistics, the footer would not give the decoded sizes that a reader plans its memory by.
        properties = properties.set_statistics_enabled(EnabledStatistics::Chunk).set_offset_index_disabled(true);
    } else {
        // Tonbo cannot scan a file without page indexes.
        properties = properties.set_statistics_enabled(EnabledStatistics::Page).set_statistics_truncate_length(None);
        let expected_rows = layout.expected_rows.clamp(1, layout.row_group_rows);
        for column in key_columns.iter().map(|name| ColumnPath::from(name.as_str())) {
            properties = properties.set_column_bloom_filter_fpp(column.clone(), BLOOM_FALSE_POSITIVES);
            properties = properties.set_column_bloom_filter_ndv(column, expected_rows as u64);
        }
    }
    // The last key column rarely repeats, but neighbours in it are alike: differences beat a dictionary.
    if let Some(field) = key_columns.last().and_then(|name| schema.field_with_name(name).ok()) {
        let encoding = match field.data_type() {
            DataType::Utf8 | DataType::Binary => Encoding::DELTA_BYTE_ARRAY,
            integer if integer.is_integer() => Encoding::DELTA_BINARY_PACKED,
            _ => Encoding::PLAIN,
        };
        let column = ColumnPath::from(field.name().as_str());
        properties =
            properties.set_column_dictionary_enabled(column.clone(), false).set_column_encoding(column, encoding);
    }
    properties.build()
}

impl ParquetFile {
    pub fn new(layout: FileLayout) -> Result<ParquetFile> {
        let mut properties = properties(&layout);
        add_encoded_arrow_schema_to_metadata(&layout.declared, &mut properties);
        let columns = ArrowSchemaConverter::new().convert(&layout.declared)?.root_schema_ptr();
        Ok(ParquetFile {
            writer: SerializedFileWriter::new(Blocks::default(), columns, Arc::new(properties))?,
            working: working_schema(&layout.declared),
            layout,
            open_group: None,
        })
    }

    fn start_group(&self) -> Result<RowGroup> {
        // The library takes the size of a bloom filter from a file's properties, so each size needs a stand-in file.
        let properties = Arc::new(properties(&self.layout));
        let stand_in = SerializedFileWriter::new(io::sink(), self.writer.schema_descr().root_schema_ptr(), properties)?;
        let factory = ArrowRowGroupWriterFactory::new(&stand_in, self.working.clone());
        let columns = factory.create_column_writers(self.writer.flushed_row_groups().len())?;
        Ok(RowGroup { columns, dictionaries: Dictionaries::default(), rows: 0 })
    }

    fn end_group(&mut self, group: RowGroup) -> Result<()> {
        // Where dictionaries keep row groups small, full-sized filters would outweigh the rows.
        self.layout.expected_rows = 2 * group.rows;
        let mut writer = self.writer.next_row_group()?;
        for column in group.columns {
            column.close()?.append_to_row_group(&mut writer)?;
        }
        writer.close().map(drop)
    }

    /// Appends rows that have the working schema.
    pub fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let demands = dictionaries::demands(&self.layout.declared, rows)?;
        let mut start = 0;
        while start < rows.num_rows() {
            let mut group = match self.open_group.take() {
                Some(group) => group,
                None => self.start_group()?,
            };
            let offered = (self.layout.row_group_rows - group.rows).min(rows.num_rows() - start);
            let fitting = group.dictionaries.admit(&demands, start..start + offered);
            // A row cannot be split, so an empty row group takes one in any case.
            let count = if group.rows == 0 { fitting.max(1) } else { fitting };
            if count > 0 {
                group.append(&self.working, &rows.slice(start, count))?;
            }
            start += count;
            let memory: usize = group.columns.iter().map(ArrowColumnWriter::memory_size).sum();
            if fitting < offered || group.rows == self.layout.row_group_rows || memory > self.layout.row_group_bytes {
                self.end_group(group)?;
            } else {
                self.open_group = Some(group);
            }
        }
        Ok(())
    }

    /// About the size of the file so far.
    pub fn bytes(&self) -> u64 {
        let open_columns = self.open_group.iter().flat_map(|group| &group.columns);
        (self.writer.bytes_written() + open_columns.map(ArrowColumnWriter::get_estimated_total_bytes).sum::<usize>())
            as u64
    }

    /// The bytes that are final, and have not been taken before.
    pub fn take_blocks(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.writer.inner_mut().0)
    }

    /// Makes all of the bytes final.
    pub fn finish(&mut self) -> Result<()> {
        if let Some(group) = self.open_group.take() {
            self.end_group(group)?;
        }
        self.writer.finish().map(drop)
    }
}

impl RowGroup {
    fn append(&mut self, schema: &Schema, rows: &RecordBatch) -> Result<()> {
        let mut leaves = Vec::new();
        for (field, column) in schema.fields().iter().zip(rows.columns()) {
            leaves.extend(compute_leaves(field, column)?);
        }
        for (column, leaf) in self.columns.iter_mut().zip(&leaves) {
            column.write(leaf)?;
        }
        self.rows += rows.num_rows();
        Ok(())
    }
}
