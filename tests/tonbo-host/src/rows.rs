//! Between the tests' JSON and Arrow. A row is `[[key cells], value]`, and a null value deletes the key.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use serde_json::{Value, json};
use tonbo::db::{Expr, ScalarValue};

use crate::error::Result;
use crate::values;

const FIXED_WIDTH: i32 = 8;
/// `value`, `time` and `text`.
const USUAL_COLUMNS: usize = 3;

/// The key columns, then `value`, `time` and `text`, then any further columns, which follow from `value`.
pub struct Layout {
    pub schema: SchemaRef,
    pub keys: usize,
    /// The least length of `text`.
    width: usize,
}

impl Layout {
    pub fn new(key_types: &[Value], further_types: &[Value], width: usize) -> Result<Self> {
        let mut fields = Vec::new();
        for (index, name) in key_types.iter().enumerate() {
            let data_type = match name.as_str().ok_or("a key type must be a string")? {
                "FixedSizeBinary" => DataType::FixedSizeBinary(FIXED_WIDTH),
                name => name.parse()?,
            };
            fields.push(Field::new(format!("k{index}"), data_type, false));
        }
        fields.push(Field::new("value", DataType::Int64, true));
        fields.push(Field::new("time", DataType::Int64, true));
        fields.push(Field::new("text", DataType::Utf8, true));
        for (index, name) in further_types.iter().enumerate() {
            fields.push(Field::new(
                format!("v{index}"),
                name.as_str().ok_or("a type must be a string")?.parse()?,
                true,
            ));
        }
        Ok(Self { schema: Arc::new(Schema::new(fields)), keys: key_types.len(), width })
    }

    /// The batch, and which of its rows are deletes. `time` repeats the value, so that tests can choose it.
    pub fn batch(&self, rows: &[Value]) -> Result<(RecordBatch, Vec<bool>)> {
        let mut columns = Vec::new();
        for index in 0..self.keys {
            let data_type = self.schema.field(index).data_type();
            let cells = rows.iter().map(|row| scalar(data_type, &row[0][index])).collect::<Result<Vec<_>>>()?;
            columns.push(ScalarValue::iter_to_array(cells)?);
        }
        let values = || rows.iter().map(|row| row[1].as_i64());
        let numbers = ScalarValue::iter_to_array(values().map(ScalarValue::Int64))?;
        let texts = ScalarValue::iter_to_array(
            values().map(|value| ScalarValue::Utf8(value.map(|value| text(value, self.width)))),
        )?;
        let further = self.further_columns(&numbers)?;
        columns.extend([numbers.clone(), numbers, texts]);
        columns.extend(further);
        Ok((RecordBatch::try_new(self.schema.clone(), columns)?, values().map(|value| value.is_none()).collect()))
    }

    fn further_columns(&self, value: &ArrayRef) -> Result<Vec<ArrayRef>> {
        let numbers: Vec<u64> =
            value.as_primitive::<Int64Type>().iter().map(|value| value.unwrap_or(0) as u64).collect();
        let fields = &self.schema.fields()[self.keys + USUAL_COLUMNS..];
        fields.iter().map(|field| values::column(field, &numbers)).collect()
    }

    /// Fails if the columns of a row do not belong together.
    pub fn rows(&self, batches: &[RecordBatch]) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        for batch in batches {
            let (usual, further) = batch.columns().split_at(self.keys + USUAL_COLUMNS);
            for (found, expected) in further.iter().zip(self.further_columns(batch.column(self.keys))?) {
                if found.to_data() != expected.to_data() {
                    return Err(format!("torn rows: {found:?} should be {expected:?}").into());
                }
            }
            for row in 0..batch.num_rows() {
                let cells = usual.iter().map(|column| cell(ScalarValue::try_from_array(column, row)?));
                let cells = cells.collect::<Result<Vec<_>>>()?;
                match cells.split_at(self.keys) {
                    (key, [value, time, words])
                        if value == time && *words == json!(value.as_i64().map(|value| text(value, self.width))) =>
                    {
                        rows.push(json!([key, value]));
                    }
                    _ => return Err(format!("a torn row: {cells:?}").into()),
                }
            }
        }
        Ok(rows)
    }

    /// The rows whose first key cell is from `low` to `high`.
    pub fn range_filter(&self, low: &Value, high: &Value) -> Result<Expr> {
        let data_type = self.schema.field(0).data_type();
        Ok(Expr::and(vec![Expr::gt_eq("k0", scalar(data_type, low)?), Expr::lt_eq("k0", scalar(data_type, high)?)]))
    }

    pub fn key_filter(&self, key: &Value) -> Result<Expr> {
        let equal = |(index, field): (usize, &Arc<Field>)| {
            Ok(Expr::eq(field.name().as_str(), scalar(field.data_type(), &key[index])?))
        };
        let mut parts =
            self.schema.fields().iter().take(self.keys).enumerate().map(equal).collect::<Result<Vec<_>>>()?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { Expr::and(parts) })
    }
}

/// Padded with digits that compress to no less than half.
fn text(value: i64, width: usize) -> String {
    let (mut text, mut noise) = (format!("the value is {value}, or {value:x} in hexadecimal"), value as u64);
    while text.len() < width {
        noise = noise.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        text += &format!("{noise:016x}");
    }
    text
}

fn scalar(data_type: &DataType, cell: &Value) -> Result<ScalarValue> {
    let bytes = || cell.as_str().map(|text| text.as_bytes().to_vec());
    Ok(match (data_type, cell) {
        (DataType::Binary, _) => ScalarValue::Binary(bytes()),
        (DataType::LargeBinary, _) => ScalarValue::LargeBinary(bytes()),
        (DataType::FixedSizeBinary(width), _) => ScalarValue::FixedSizeBinary(*width, bytes()),
        (DataType::Utf8, Value::String(text)) => ScalarValue::Utf8(Some(text.clone())),
        (_, Value::String(text)) => ScalarValue::try_from_string(text.clone(), data_type)?,
        _ => ScalarValue::try_from_string(cell.to_string(), data_type)?,
    })
}

fn cell(scalar: ScalarValue) -> Result<Value> {
    Ok(match scalar {
        ScalarValue::Utf8(text) | ScalarValue::LargeUtf8(text) => json!(text),
        ScalarValue::Binary(bytes) | ScalarValue::LargeBinary(bytes) | ScalarValue::FixedSizeBinary(_, bytes) => {
            json!(bytes.map(String::from_utf8).transpose()?)
        }
        other => serde_json::from_str(&other.to_string())?,
    })
}
