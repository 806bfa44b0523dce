//! Columns of any Arrow type, made from one number for each row. A reader can so tell whether a row is whole.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, FixedSizeBinaryArray, FixedSizeListArray, Float64Array, GenericListArray, Int32Array,
    Int64Array, MapArray, NullArray, OffsetSizeTrait, StringArray, StructArray, UInt64Array, cast::AsArray,
};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_cast::cast;
use arrow_schema::{DataType, Field, FieldRef};

use crate::error::Result;

/// A number that this divides gives a null, where the field allows one.
const NULL_EVERY: u64 = 5;
const LONGEST_LIST: u64 = 2;

fn scramble(number: u64) -> u64 {
    let mixed = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ (mixed >> 29)
}

/// The number of a list's item or of a struct's member.
fn part(number: u64, position: usize) -> u64 {
    scramble(scramble(number) ^ position as u64)
}

fn float(number: u64) -> f64 {
    match number % 16 {
        1 => f64::NAN,
        2 => -0.0,
        3 => f64::NEG_INFINITY,
        _ => (scramble(number) as i16) as f64 / 8.0,
    }
}

pub fn column(field: &Field, numbers: &[u64]) -> Result<ArrayRef> {
    let is_valid = |number: &u64| !field.is_nullable() || !number.is_multiple_of(NULL_EVERY);
    let cells = || numbers.iter().map(|number| is_valid(number).then_some(*number));
    let bits = || cells().map(|cell| cell.map(scramble));
    let nulls = || Some(numbers.iter().map(is_valid).collect::<NullBuffer>());
    let data_type = field.data_type();
    let unused_bits = 64 - 8 * data_type.primitive_width().unwrap_or(8).min(8);
    let column: ArrayRef = match data_type {
        DataType::Null => Arc::new(NullArray::new(numbers.len())),
        DataType::Boolean => Arc::new(BooleanArray::from_iter(cells().map(|cell| cell.map(|number| number % 2 == 1)))),
        DataType::Dictionary(_, values) => column(&field.clone().with_data_type(*values.clone()), numbers)?,
        DataType::List(item) => Arc::new(list::<i32>(item, numbers, nulls())?),
        DataType::LargeList(item) => Arc::new(list::<i64>(item, numbers, nulls())?),
        DataType::Map(entry, is_sorted) => {
            let (_, offsets, entries, nulls) = list::<i32>(entry, numbers, nulls())?.into_parts();
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries.as_struct().clone(), nulls, *is_sorted)?)
        }
        DataType::FixedSizeList(item, size) => {
            let items = numbers.iter().flat_map(|&number| (0..*size as usize).map(move |at| part(number, at)));
            let items = column(item, &items.collect::<Vec<_>>())?;
            Arc::new(FixedSizeListArray::try_new(item.clone(), *size, items, nulls())?)
        }
        DataType::Struct(members) => {
            let mut columns = Vec::new();
            for (at, member) in members.iter().enumerate() {
                columns.push(column(member, &numbers.iter().map(|&number| part(number, at)).collect::<Vec<_>>())?);
            }
            Arc::new(StructArray::try_new(members.clone(), columns, nulls())?)
        }
        DataType::FixedSizeBinary(width) => {
            let bytes = |bits: u64| bits.to_le_bytes().into_iter().cycle().take(*width as usize).collect::<Vec<_>>();
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(bits().map(|cell| cell.map(bytes)), *width)?)
        }
        DataType::Date32 | DataType::Time32(_) | DataType::Decimal128(..) => {
            Arc::new(Int32Array::from_iter(bits().map(|cell| cell.map(|bits| (bits % 86_400) as i32))))
        }
        float_type if float_type.is_floating() => {
            Arc::new(Float64Array::from_iter(cells().map(|cell| cell.map(float))))
        }
        unsigned if unsigned.is_unsigned_integer() => {
            Arc::new(UInt64Array::from_iter(bits().map(|cell| cell.map(|bits| bits >> unused_bits))))
        }
        signed if signed.is_primitive() => {
            Arc::new(Int64Array::from_iter(bits().map(|cell| cell.map(|bits| bits as i64 >> unused_bits))))
        }
        _ => Arc::new(StringArray::from_iter(bits().map(|cell| cell.map(|bits| format!("{bits:x}é"))))),
    };
    Ok(cast(&column, data_type)?)
}

fn list<O: OffsetSizeTrait>(
    item: &FieldRef,
    numbers: &[u64],
    nulls: Option<NullBuffer>,
) -> Result<GenericListArray<O>> {
    let (mut lengths, mut items) = (Vec::new(), Vec::new());
    for (row, &number) in numbers.iter().enumerate() {
        let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        let length = if is_null { 0 } else { (number % (LONGEST_LIST + 1)) as usize };
        lengths.push(length);
        items.extend((0..length).map(|at| part(number, at)));
    }
    Ok(GenericListArray::try_new(item.clone(), OffsetBuffer::from_lengths(lengths), column(item, &items)?, nulls)?)
}
