//! Keys: as bytes that sort in Tonbo's order, and as the tagged cells of the manifest.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int32Type, Int64Type, UInt32Type, UInt64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::{ArrowError, DataType, Schema};
use compactd_policy::Span;
use serde_json::{Value, json};

use crate::codec::manifest::Sst;

pub const COMMIT_COLUMN: &str = "_commit_ts";

pub struct KeyCodec {
    pub columns: Vec<String>,
    types: Vec<DataType>,
    converter: RowConverter,
}

impl KeyCodec {
    pub fn new(columns: &[String], schema: &Schema) -> Result<KeyCodec, ArrowError> {
        let type_of = |name: &String| Ok(schema.field_with_name(name)?.data_type().clone());
        let types: Vec<DataType> = columns.iter().map(type_of).collect::<Result<_, ArrowError>>()?;
        let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
        Ok(KeyCodec { columns: columns.to_vec(), types, converter })
    }

    /// Whether these are the columns of a sidecar: those of the key, then the commit.
    pub fn fits_sidecar(&self, schema: &Schema) -> bool {
        let keys = self.columns.iter().map(String::as_str).zip(&self.types);
        let found = schema.fields().iter().map(|field| (field.name().as_str(), field.data_type()));
        found.eq(keys.chain([(COMMIT_COLUMN, &DataType::UInt64)]))
    }

    fn column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef, ArrowError> {
        Ok(batch.column(batch.schema_ref().index_of(name)?))
    }

    pub fn encode(&self, batch: &RecordBatch) -> Result<Rows, ArrowError> {
        // To Tonbo the two zeros are one key; to Arrow they are not.
        let column = |name: &String| -> Result<ArrayRef, ArrowError> {
            let column = KeyCodec::column(batch, name)?;
            if column.null_count() > 0 {
                return Err(ArrowError::InvalidArgumentError(format!("the key column `{name}` has a null")));
            }
            Ok(match column.data_type() {
                DataType::Float32 => {
                    Arc::new(column.as_primitive::<Float32Type>().unary::<_, Float32Type>(|number| number + 0.0))
                }
                DataType::Float64 => {
                    Arc::new(column.as_primitive::<Float64Type>().unary::<_, Float64Type>(|number| number + 0.0))
                }
                _ => column.clone(),
            })
        };
        self.converter.convert_columns(&self.columns.iter().map(column).collect::<Result<Vec<_>, _>>()?)
    }

    pub fn cells(&self, batch: &RecordBatch, row: usize) -> Result<Vec<Value>, ArrowError> {
        let cell = |name: &String| {
            let column = KeyCodec::column(batch, name)?;
            let cell = match column.data_type() {
                _ if column.is_null(row) => Value::Null,
                DataType::Boolean => json!({"Bool": column.as_boolean().value(row)}),
                DataType::Int32 => json!({"I32": column.as_primitive::<Int32Type>().value(row)}),
                DataType::Int64 => json!({"I64": column.as_primitive::<Int64Type>().value(row)}),
                DataType::UInt32 => json!({"U32": column.as_primitive::<UInt32Type>().value(row)}),
                DataType::UInt64 => json!({"U64": column.as_primitive::<UInt64Type>().value(row)}),
                DataType::Float32 => json!({"F32": column.as_primitive::<Float32Type>().value(row)}),
                DataType::Float64 => json!({"F64": column.as_primitive::<Float64Type>().value(row)}),
                DataType::Utf8 => json!({"Str": column.as_string::<i32>().value(row)}),
                DataType::LargeUtf8 => json!({"Str": column.as_string::<i64>().value(row)}),
                DataType::Binary => json!({"Bin": column.as_binary::<i32>().value(row)}),
                DataType::LargeBinary => json!({"Bin": column.as_binary::<i64>().value(row)}),
                DataType::FixedSizeBinary(_) => json!({"Bin": column.as_fixed_size_binary().value(row)}),
                _ => Value::Null,
            };
            let unfit = || {
                ArrowError::InvalidArgumentError(format!(
                    "a key in column `{name}` is null, not finite or of a type that a manifest cannot hold"
                ))
            };
            if content(&cell).is_null() { Err(unfit()) } else { Ok(cell) }
        };
        self.columns.iter().map(cell).collect()
    }
}

fn content(cell: &Value) -> &Value {
    cell.as_object().and_then(|tagged| tagged.values().next()).unwrap_or(&Value::Null)
}

/// Sorts as the cell does among those of its column.
fn sort_key(cell: &Value) -> (i128, Vec<u8>) {
    match content(cell) {
        Value::Bool(flag) => (i128::from(*flag), Vec::new()),
        // The host writes the fewest digits that give the same 32-bit float, and we write more.
        Value::Number(number) if cell.get("F32").is_some() => {
            sort_key(&json!({"F64": number.as_f64().map(|float| f64::from(float as f32))}))
        }
        Value::Number(number) => {
            let bits =
                || number.as_f64().map_or(0, |float| float.abs().to_bits() as i128 * if float < 0.0 { -1 } else { 1 });
            (number.as_i128().unwrap_or_else(bits), Vec::new())
        }
        Value::String(text) => (0, text.clone().into_bytes()),
        other => (0, other.as_array().into_iter().flatten().map(|byte| byte.as_u64().unwrap_or(0) as u8).collect()),
    }
}

/// Whether two keys of the manifest have the same types, and the first is no greater than the second.
pub fn is_at_most(left: &[Value], right: &[Value]) -> bool {
    fn tag(cell: &Value) -> Option<&String> {
        cell.as_object()?.keys().next()
    }
    left.iter().map(tag).eq(right.iter().map(tag)) && left.iter().map(sort_key).le(right.iter().map(sort_key))
}

/// Each SST's key range as ranks among all bounds. One without bounds overlaps everything.
pub fn spans<'a>(ssts: impl Iterator<Item = &'a Sst>) -> Vec<Span> {
    let sortable = |key: &Option<Vec<Value>>| Some(key.as_ref()?.iter().map(sort_key).collect::<Vec<_>>());
    let ranges: Vec<_> = ssts
        .map(|sst| sst.stats.as_ref().and_then(|stats| Some([sortable(&stats.min_key)?, sortable(&stats.max_key)?])))
        .collect();
    let mut bounds: Vec<_> = ranges.iter().flatten().flatten().collect();
    bounds.sort();
    let rank = |bound| bounds.partition_point(|other| *other < bound) as u64;
    let everything = Span { first: 0, last: bounds.len() as u64 };
    ranges
        .iter()
        .map(|range| {
            range.as_ref().map_or(everything, |[min, max]| Span { first: rank(min), last: rank(max).max(rank(min)) })
        })
        .collect()
}
