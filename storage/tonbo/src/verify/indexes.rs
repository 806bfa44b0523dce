//! The host skips row groups and pages by their statistics and bloom filters, so each must cover the values in them.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, Sender, channel};

use parquet::basic::{SortOrder, Type};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::Page;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    AsBytes, BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type,
};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::page_index::column_index::{ColumnIndexMetaData, PrimitiveColumnIndex};

use crate::codec::pages::{InOrder, Pages};
use crate::codec::source::Verdict;

/// So many values are decoded at once.
const STEP_ROWS: usize = 1024;

/// What a file claims of one column of one row group. The column is not nested, since a filter can name no other.
pub struct Claims {
    /// For errors.
    pub column: String,
    pub metadata: ColumnChunkMetaData,
    pub index: ColumnIndexMetaData,
    pub bloom: Option<Sbbf>,
    /// The rows of each page.
    pub page_rows: VecDeque<usize>,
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

/// Whether both pairs of bounds are known, and all that `inner` covers is covered by `outer` too.
fn encloses(outer: Bounds<'_>, inner: Bounds<'_>, compare: Compare) -> bool {
    let is_at_most = |low: Option<&[u8]>, high: Option<&[u8]>| {
        low.zip(high).and_then(|(low, high)| compare(low, high)).is_some_and(Ordering::is_le)
    };
    is_at_most(outer[0], inner[0]) && is_at_most(inner[1], outer[1])
}

impl Claims {
    /// The same pages, each of which is checked on its way to the decoder of rows, so that it is read only once.
    pub fn checking(self, pages: Box<dyn Pages>) -> Verdict<Box<dyn Pages>> {
        if self.has_column_index() && self.index.num_pages() != self.page_rows.len() as u64 {
            return Err("the page index does not have bounds for each page".into());
        }
        Ok(match self.metadata.column_type() {
            Type::BOOLEAN => CheckedPages::<BoolType>::boxed(self, pages),
            Type::INT32 => CheckedPages::<Int32Type>::boxed(self, pages),
            Type::INT64 => CheckedPages::<Int64Type>::boxed(self, pages),
            Type::FLOAT => CheckedPages::<FloatType>::boxed(self, pages),
            Type::DOUBLE => CheckedPages::<DoubleType>::boxed(self, pages),
            Type::BYTE_ARRAY => CheckedPages::<ByteArrayType>::boxed(self, pages),
            Type::FIXED_LEN_BYTE_ARRAY => CheckedPages::<FixedLenByteArrayType>::boxed(self, pages),
            Type::INT96 => return Err("Tonbo writes no INT96".into()),
        })
    }

    /// A column can lack one, as when a page has nothing but NaNs.
    fn has_column_index(&self) -> bool {
        !matches!(self.index, ColumnIndexMetaData::NONE)
    }

    fn check_values<V: AsBytes>(&self, page: usize, values: &[V]) -> Verdict {
        let (compare, bounds) = (comparison(&self.metadata), page_bounds(&self.index, page));
        if !values.iter().all(|value| covers(bounds, value.as_bytes(), compare)) {
            return Err(format!("the page index misses a value of page {page}").into());
        }
        let statistics = self.metadata.statistics();
        let chunk_bounds = statistics.map_or([None, None], |known| [known.min_bytes_opt(), known.max_bytes_opt()]);
        if !encloses(chunk_bounds, bounds, compare)
            && !values.iter().all(|value| covers(chunk_bounds, value.as_bytes(), compare))
        {
            return Err("the statistics miss a value".into());
        }
        if self.bloom.as_ref().is_some_and(|bloom| !values.iter().all(|value| bloom.check(value))) {
            return Err("the bloom filter misses a value".into());
        }
        Ok(())
    }

    fn check_page_nulls(&self, page: usize, rows: usize, nulls: usize) -> Verdict {
        if self.has_column_index() {
            let hides_values = self.index.is_null_page(page) && nulls < rows;
            if hides_values || self.index.null_count(page).is_some_and(|count| count != nulls as i64) {
                return Err(format!("the page index miscounts the nulls of page {page}").into());
            }
        }
        Ok(())
    }
}

/// The pages that the check has been given, and has not decoded yet.
struct Inbox(Receiver<Page>);

impl Pages for Inbox {
    fn next_page(&mut self) -> Verdict<Option<Page>> {
        Ok(self.0.try_recv().ok())
    }

    fn is_at_record_boundary(&mut self) -> Verdict<bool> {
        Ok(true)
    }
}

struct CheckedPages<T: DataType> {
    pages: Box<dyn Pages>,
    claims: Claims,
    inbox: Sender<Page>,
    decoder: ColumnReaderImpl<T>,
    /// The stored page that is being checked, and its rows and nulls so far. A large one comes in pieces.
    page: usize,
    page_rows: usize,
    page_nulls: usize,
    chunk_nulls: u64,
}

impl<T: DataType> CheckedPages<T> {
    fn boxed(claims: Claims, pages: Box<dyn Pages>) -> Box<dyn Pages> {
        let (inbox, receiver) = channel();
        let decoder =
            ColumnReaderImpl::<T>::new(claims.metadata.column_descr_ptr(), InOrder::boxed(Box::new(Inbox(receiver))));
        Box::new(CheckedPages { pages, claims, inbox, decoder, page: 0, page_rows: 0, page_nulls: 0, chunk_nulls: 0 })
    }

    fn check(&mut self, page: &Page) -> Verdict {
        self.inbox.send(page.clone())?;
        if page.is_dictionary_page() {
            return Ok(());
        }
        let rows = page.num_values() as usize;
        let (mut values, mut levels) = (Vec::new(), Vec::new());
        for start in (0..rows).step_by(STEP_ROWS) {
            values.clear();
            levels.clear();
            let wanted = STEP_ROWS.min(rows - start);
            if self.decoder.read_records(wanted, Some(&mut levels), None, &mut values)?.0 != wanted {
                return Err("a page has fewer rows than it says".into());
            }
            self.page_nulls += wanted - values.len();
            self.claims.check_values(self.page, &values)?;
        }
        self.page_rows += rows;
        if self.claims.page_rows.pop_front_if(|rows| *rows == self.page_rows).is_some() {
            self.end_page()?;
        }
        Ok(())
    }

    fn end_page(&mut self) -> Verdict {
        self.claims.check_page_nulls(self.page, self.page_rows, self.page_nulls)?;
        self.chunk_nulls += self.page_nulls as u64;
        self.page += 1;
        self.page_rows = 0;
        self.page_nulls = 0;
        let claimed = self.claims.metadata.statistics().and_then(|known| known.null_count_opt());
        if self.claims.page_rows.is_empty() && claimed.is_some_and(|count| count != self.chunk_nulls) {
            return Err("the statistics miscount the nulls".into());
        }
        Ok(())
    }
}

impl<T: DataType> Pages for CheckedPages<T> {
    fn next_page(&mut self) -> Verdict<Option<Page>> {
        let page = self.pages.next_page()?;
        if let Some(page) = &page {
            self.check(page).map_err(|cause| format!("{}: {cause}", self.claims.column))?;
        }
        Ok(page)
    }

    fn is_at_record_boundary(&mut self) -> Verdict<bool> {
        self.pages.is_at_record_boundary()
    }
}
