//! The host skips row groups and pages by their statistics and bloom filters, so each must cover the values in them.

use std::cmp::Ordering;
use std::fs::File;
use std::sync::Arc;

use compactd_storage::{Error, Result, TaskIo};
use parquet::basic::{SortOrder, Type};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::PageReader;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    AsBytes, BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::page_index::column_index::{ColumnIndexMetaData, PrimitiveColumnIndex};
use parquet::file::page_index::offset_index::PageLocation;
use parquet::file::serialized_reader::SerializedPageReader;

use crate::codec::dictionaries::is_fixed_size_dictionary;
use crate::codec::footer;
use crate::codec::guard::guarded;
use crate::codec::reader::Input;

/// So many values are decoded at once.
const STEP_ROWS: usize = 1024;

type Verdict<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// One column of one row group.
struct Chunk<'a> {
    file: &'a Arc<File>,
    metadata: &'a ColumnChunkMetaData,
    rows: usize,
    pages: &'a [PageLocation],
    index: &'a ColumnIndexMetaData,
    bloom: Option<Sbbf>,
}

/// Checks the columns that a filter can name, which are those that are not nested. `indexed` has the page indexes.
pub async fn check(io: &TaskIo, input: &Input, indexed: &ParquetMetaData) -> Result<()> {
    let (Some(column_index), Some(offset_index)) = (indexed.column_index(), indexed.offset_index()) else {
        // Only a file without row groups gets here.
        return Ok(());
    };
    let file = Arc::new(input.file.try_clone().map_err(|cause| Error::io("read", &input.name, cause))?);
    for (group_number, group) in indexed.row_groups().iter().enumerate() {
        for (column_number, metadata) in group.columns().iter().enumerate() {
            let [name] = metadata.column_path().parts() else { continue };
            if input.schema().field_with_name(name).is_ok_and(|field| is_fixed_size_dictionary(field.data_type())) {
                continue;
            }
            let bloom = footer::bloom_filter(&input.name, &file, metadata)?;
            guarded(&input.name, || {
                let chunk = Chunk {
                    file: &file,
                    metadata,
                    rows: group.num_rows() as usize,
                    pages: offset_index[group_number][column_number].page_locations(),
                    index: &column_index[group_number][column_number],
                    bloom,
                };
                chunk.check().map_err(|cause| format!("column `{name}` of row group {group_number}: {cause}"))
            })?;
            io.meter().worked().await;
        }
    }
    Ok(())
}

/// The least and the greatest value, in the bytes of their Parquet type.
type Bounds<'a> = [Option<&'a [u8]>; 2];

fn page_bounds(index: &ColumnIndexMetaData, page: usize) -> Bounds<'_> {
    fn primitive<T: AsBytes>(index: &PrimitiveColumnIndex<T>, page: usize) -> Bounds<'_> {
        [index.min_value(page), index.max_value(page)].map(|bound| bound.map(AsBytes::as_bytes))
    }
    match index {
        ColumnIndexMetaData::BOOLEAN(index) => primitive(index, page),
        ColumnIndexMetaData::INT32(index) => primitive(index, page),
        ColumnIndexMetaData::INT64(index) => primitive(index, page),
        ColumnIndexMetaData::FLOAT(index) => primitive(index, page),
        ColumnIndexMetaData::DOUBLE(index) => primitive(index, page),
        ColumnIndexMetaData::BYTE_ARRAY(index) | ColumnIndexMetaData::FIXED_LEN_BYTE_ARRAY(index) => {
            [index.min_value(page), index.max_value(page)]
        }
        ColumnIndexMetaData::NONE | ColumnIndexMetaData::INT96(_) => [None, None],
    }
}

/// Compares two values by their bytes. `None` is no order, as for a NaN, which bounds leave out.
type Compare = fn(&[u8], &[u8]) -> Option<Ordering>;

macro_rules! compare_as {
    ($number:ty) => {
        |left, right| {
            <$number>::from_le_bytes(left.try_into().ok()?)
                .partial_cmp(&<$number>::from_le_bytes(right.try_into().ok()?))
        }
    };
}

fn comparison(metadata: &ColumnChunkMetaData) -> Compare {
    match (metadata.column_type(), metadata.column_descr().sort_order()) {
        (Type::INT32, SortOrder::SIGNED) => compare_as!(i32),
        (Type::INT32, SortOrder::UNSIGNED) => compare_as!(u32),
        (Type::INT64, SortOrder::SIGNED) => compare_as!(i64),
        (Type::INT64, SortOrder::UNSIGNED) => compare_as!(u64),
        (Type::FLOAT, _) => compare_as!(f32),
        (Type::DOUBLE, _) => compare_as!(f64),
        (_, SortOrder::UNSIGNED) => |left, right| Some(left.cmp(right)),
        // Wide decimals, half floats and intervals, which the host cannot return from a scan.
        _ => |_, _| None,
    }
}

fn covers([min, max]: Bounds<'_>, value: &[u8], compare: Compare) -> bool {
    let is_below = min.is_some_and(|min| compare(value, min) == Some(Ordering::Less));
    let is_above = max.is_some_and(|max| compare(value, max) == Some(Ordering::Greater));
    !is_below && !is_above
}

impl Chunk<'_> {
    fn check(&self) -> Verdict {
        let page_rows = self.page_rows()?;
        match self.metadata.column_type() {
            Type::BOOLEAN => self.check_values::<BoolType>(&page_rows),
            Type::INT32 => self.check_values::<Int32Type>(&page_rows),
            Type::INT64 => self.check_values::<Int64Type>(&page_rows),
            Type::FLOAT => self.check_values::<FloatType>(&page_rows),
            Type::DOUBLE => self.check_values::<DoubleType>(&page_rows),
            Type::BYTE_ARRAY => self.check_values::<ByteArrayType>(&page_rows),
            Type::FIXED_LEN_BYTE_ARRAY => self.check_values::<FixedLenByteArrayType>(&page_rows),
            Type::INT96 => Err("Tonbo writes no INT96".into()),
        }
    }

    fn page_reader(&self) -> Result<SerializedPageReader<File>, ParquetError> {
        SerializedPageReader::new(self.file.clone(), self.metadata, self.rows, None)
    }

    /// The rows of each page by its own header, which the offset index has to agree with.
    fn page_rows(&self) -> Verdict<Vec<usize>> {
        let mut reader = self.page_reader()?;
        let mut page_rows = Vec::new();
        let mut first_rows = Vec::new();
        let mut total = 0;
        while let Some(page) = reader.peek_next_page()? {
            if !page.is_dict {
                let rows = page.num_levels.ok_or("a page does not count its rows")?;
                first_rows.push(total as i64);
                page_rows.push(rows);
                total += rows;
            }
            reader.skip_next_page()?;
        }
        if total != self.rows || !self.pages.iter().map(|page| page.first_row_index).eq(first_rows) {
            return Err("the page index does not have the rows of its pages".into());
        }
        if self.has_column_index() && self.index.num_pages() != page_rows.len() as u64 {
            return Err("the page index does not have bounds for each page".into());
        }
        Ok(page_rows)
    }

    /// A column can lack one, as when a page has nothing but NaNs.
    fn has_column_index(&self) -> bool {
        !matches!(self.index, ColumnIndexMetaData::NONE)
    }

    fn check_values<T: DataType>(&self, page_rows: &[usize]) -> Verdict {
        let compare = comparison(self.metadata);
        let statistics = self.metadata.statistics();
        let chunk_bounds = statistics.map_or([None, None], |known| [known.min_bytes_opt(), known.max_bytes_opt()]);
        let mut reader = ColumnReaderImpl::<T>::new(self.metadata.column_descr_ptr(), Box::new(self.page_reader()?));
        let (mut values, mut levels) = (Vec::new(), Vec::new());
        let mut chunk_nulls = 0;
        for (page, &rows) in page_rows.iter().enumerate() {
            let bounds = page_bounds(self.index, page);
            let mut nulls = rows;
            for start in (0..rows).step_by(STEP_ROWS) {
                values.clear();
                levels.clear();
                reader.read_records(STEP_ROWS.min(rows - start), Some(&mut levels), None, &mut values)?;
                nulls -= values.len();
                for value in &values {
                    if !covers(bounds, value.as_bytes(), compare) {
                        return Err(format!("the page index misses a value of page {page}").into());
                    }
                    if !covers(chunk_bounds, value.as_bytes(), compare) {
                        return Err("the statistics miss a value".into());
                    }
                    if self.bloom.as_ref().is_some_and(|bloom| !bloom.check(value)) {
                        return Err("the bloom filter misses a value".into());
                    }
                }
            }
            if self.has_column_index() {
                let hides_values = self.index.is_null_page(page) && nulls < rows;
                if hides_values || self.index.null_count(page).is_some_and(|count| count != nulls as i64) {
                    return Err(format!("the page index miscounts the nulls of page {page}").into());
                }
            }
            chunk_nulls += nulls as u64;
        }
        if statistics.and_then(|known| known.null_count_opt()).is_some_and(|count| count != chunk_nulls) {
            return Err("the statistics miscount the nulls".into());
        }
        Ok(())
    }
}
