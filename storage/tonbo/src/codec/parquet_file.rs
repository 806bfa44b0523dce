//! Writes one Parquet file into scratch space, in row groups that the host can read.

use std::fs::File;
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
    self, Dictionaries, HOST_DICTIONARY_BYTES, has_fixed_size_dictionary, working_schema,
};

/// A row group is buffered in memory, so wide rows end one early.
const MAX_ROW_GROUP_BYTES: usize = 16 << 20;
const PAGE_BYTES: usize = 128 << 10;
const BLOOM_FALSE_POSITIVES: f64 = 0.01;

struct RowGroup {
    columns: Vec<ArrowColumnWriter>,
    dictionaries: Dictionaries,
    rows: usize,
}

pub struct ParquetFile {
    writer: SerializedFileWriter<File>,
    declared: SchemaRef,
    working: SchemaRef,
    key_columns: Vec<String>,
    row_group_rows: usize,
    /// The rows that the next row group's bloom filters are sized for.
    expected_rows: usize,
    open_group: Option<RowGroup>,
}

fn properties(schema: &Schema, key_columns: &[String], expected_rows: usize) -> WriterProperties {
    let needs_whole_dictionaries = schema.fields().iter().any(|field| has_fixed_size_dictionary(field.data_type()));
    // Tonbo cannot scan a file without page indexes.
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_statistics_enabled(EnabledStatistics::Page)
        .set_statistics_truncate_length(None)
        .set_data_page_size_limit(PAGE_BYTES)
        .set_dictionary_page_size_limit(if needs_whole_dictionaries { HOST_DICTIONARY_BYTES } else { PAGE_BYTES });
    for column in key_columns.iter().map(|name| ColumnPath::from(name.as_str())) {
        properties = properties.set_column_bloom_filter_fpp(column.clone(), BLOOM_FALSE_POSITIVES);
        properties = properties.set_column_bloom_filter_ndv(column, expected_rows as u64);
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
    /// The file will declare the columns `declared`, and get at most `expected_rows` rows.
    pub fn new(
        file: File,
        declared: SchemaRef,
        key_columns: &[String],
        row_group_rows: usize,
        expected_rows: usize,
    ) -> Result<ParquetFile> {
        let expected_rows = expected_rows.clamp(1, row_group_rows);
        let mut properties = properties(&declared, key_columns, expected_rows);
        add_encoded_arrow_schema_to_metadata(&declared, &mut properties);
        let columns = ArrowSchemaConverter::new().convert(&declared)?.root_schema_ptr();
        Ok(ParquetFile {
            writer: SerializedFileWriter::new(file, columns, Arc::new(properties))?,
            working: working_schema(&declared),
            declared,
            key_columns: key_columns.to_vec(),
            row_group_rows,
            expected_rows,
            open_group: None,
        })
    }

    fn start_group(&self) -> Result<RowGroup> {
        // The library takes the size of a bloom filter from a file's properties, so each size needs a stand-in file.
        let properties = Arc::new(properties(&self.declared, &self.key_columns, self.expected_rows));
        let stand_in =
            SerializedFileWriter::new(std::io::sink(), self.writer.schema_descr().root_schema_ptr(), properties)?;
        let factory = ArrowRowGroupWriterFactory::new(&stand_in, self.working.clone());
        let columns = factory.create_column_writers(self.writer.flushed_row_groups().len())?;
        Ok(RowGroup { columns, dictionaries: Dictionaries::default(), rows: 0 })
    }

    fn end_group(&mut self, group: RowGroup) -> Result<()> {
        // Where dictionaries keep row groups small, full-sized filters would outweigh the rows.
        self.expected_rows = (2 * group.rows).min(self.row_group_rows);
        let mut writer = self.writer.next_row_group()?;
        for column in group.columns {
            column.close()?.append_to_row_group(&mut writer)?;
        }
        writer.close().map(drop)
    }

    /// Appends rows that have the working schema.
    pub fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let demands = dictionaries::demands(&self.declared, rows)?;
        let mut start = 0;
        while start < rows.num_rows() {
            let mut group = match self.open_group.take() {
                Some(group) => group,
                None => self.start_group()?,
            };
            let offered = (self.row_group_rows - group.rows).min(rows.num_rows() - start);
            let fitting = group.dictionaries.admit(&demands, start..start + offered);
            // A row cannot be split, so an empty row group takes one in any case.
            let count = if group.rows == 0 { fitting.max(1) } else { fitting };
            if count > 0 {
                group.append(&self.working, &rows.slice(start, count))?;
            }
            start += count;
            let memory: usize = group.columns.iter().map(ArrowColumnWriter::memory_size).sum();
            if fitting < offered || group.rows == self.row_group_rows || memory > MAX_ROW_GROUP_BYTES {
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

    pub fn finish(mut self) -> Result<File> {
        if let Some(group) = self.open_group.take() {
            self.end_group(group)?;
        }
        self.writer.into_inner()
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
