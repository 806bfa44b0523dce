//! Dictionary columns, at any depth.
//!
//! A reader builds one dictionary for each row group, so a row group may have only as many different values as the
//! key type can count. That holds for each input, but not for their union. So a merge works on the values themselves,
//! and ends a row group before it gets too many.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, OffsetSizeTrait, RecordBatch};
use arrow_schema::{ArrowError, DataType, FieldRef, Schema, SchemaRef};

use crate::codec::fingerprint::{NULL, hash_values};

/// The host's limit for a dictionary page. Beyond it the writer stops using the dictionary.
pub const HOST_DICTIONARY_BYTES: usize = 1 << 20;
/// What a dictionary page spends on the length of each value.
const LENGTH_BYTES: usize = 4;

/// The Parquet library stores these in a way of its own, which only its reader of dictionaries can decode.
pub fn is_fixed_size_dictionary(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Dictionary(_, values) if matches!(**values, DataType::FixedSizeBinary(_)))
}

fn working_field(declared: &FieldRef) -> FieldRef {
    let data_type = match declared.data_type() {
        fixed @ DataType::Dictionary(_, values) if is_fixed_size_dictionary(fixed) => {
            DataType::Dictionary(Box::new(DataType::Int32), values.clone())
        }
        DataType::Dictionary(_, values) => (**values).clone(),
        DataType::List(item) => DataType::List(working_field(item)),
        DataType::LargeList(item) => DataType::LargeList(working_field(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(working_field(item), *size),
        DataType::Map(entry, is_sorted) => DataType::Map(working_field(entry), *is_sorted),
        DataType::Struct(members) => DataType::Struct(members.iter().map(working_field).collect()),
        other => other.clone(),
    };
    Arc::new((**declared).clone().with_data_type(data_type))
}

/// The columns as a merge holds them: none has a key type that it could outgrow.
pub fn working_schema(declared: &Schema) -> SchemaRef {
    Arc::new(Schema::new(declared.fields().iter().map(working_field).collect::<Vec<_>>()))
}

/// How many different values a row group may have; `None` if it cannot have too many.
pub fn capacity(key: &DataType, values: &DataType) -> Option<usize> {
    // The reader wants the number of values, not just the last position, to fit the key type.
    let of_key = match key {
        DataType::Int8 => Some(i8::MAX as usize),
        DataType::UInt8 => Some(usize::from(u8::MAX)),
        DataType::Int16 => Some(i16::MAX as usize),
        DataType::UInt16 => Some(usize::from(u16::MAX)),
        _ => None,
    };
    let DataType::FixedSizeBinary(width) = values else { return of_key };
    let of_page = (HOST_DICTIONARY_BYTES - 1) / (*width as usize + LENGTH_BYTES);
    Some(of_key.map_or(of_page, |of_key| of_key.min(of_page)))
}

/// The type of each Parquet column that stores `schema`, in their order.
pub fn leaf_types(schema: &Schema) -> Vec<&DataType> {
    fn leaves(field: &FieldRef) -> Vec<&DataType> {
        match field.data_type() {
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::Map(item, _) => leaves(item),
            DataType::Struct(members) => members.iter().flat_map(leaves).collect(),
            leaf => vec![leaf],
        }
    }
    schema.fields().iter().flat_map(leaves).collect()
}

/// What some rows put into one dictionary that can fill up.
pub struct Demand {
    capacity: usize,
    hashes: Vec<u64>,
    /// Where the values of each row start in `hashes`, and where those of the last one end.
    starts: Vec<usize>,
}

fn follow<O: OffsetSizeTrait>(starts: &[usize], offsets: &[O]) -> Vec<usize> {
    starts.iter().map(|&start| offsets[start].as_usize()).collect()
}

fn collect(
    declared: &DataType,
    array: &dyn Array,
    starts: &[usize],
    found: &mut Vec<Demand>,
) -> Result<(), ArrowError> {
    match declared {
        DataType::Dictionary(key, values) => {
            if let Some(capacity) = capacity(key, values) {
                found.push(Demand { capacity, hashes: hash_values(array)?, starts: starts.to_vec() });
            }
        }
        DataType::List(item) => {
            let lists = array.as_list::<i32>();
            collect(item.data_type(), lists.values(), &follow(starts, lists.value_offsets()), found)?;
        }
        DataType::LargeList(item) => {
            let lists = array.as_list::<i64>();
            collect(item.data_type(), lists.values(), &follow(starts, lists.value_offsets()), found)?;
        }
        DataType::Map(entry, _) => {
            let maps = array.as_map();
            collect(entry.data_type(), maps.entries(), &follow(starts, maps.value_offsets()), found)?;
        }
        DataType::FixedSizeList(item, size) => {
            let starts: Vec<usize> = starts.iter().map(|start| start * *size as usize).collect();
            collect(item.data_type(), array.as_fixed_size_list().values(), &starts, found)?;
        }
        DataType::Struct(members) => {
            for (member, column) in members.iter().zip(array.as_struct().columns()) {
                collect(member.data_type(), column, starts, found)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// The demands of `rows`, which have the working schema of `declared`. There are as many for any rows.
pub fn demands(declared: &Schema, rows: &RecordBatch) -> Result<Vec<Demand>, ArrowError> {
    let starts: Vec<usize> = (0..=rows.num_rows()).collect();
    let mut found = Vec::new();
    for (field, column) in declared.fields().iter().zip(rows.columns()) {
        collect(field.data_type(), column, &starts, &mut found)?;
    }
    Ok(found)
}

/// The values that the dictionaries of one row group have so far.
#[derive(Default)]
pub struct Dictionaries(Vec<HashSet<u64>>);

impl Dictionaries {
    /// Returns how many of `rows` fit. If that is not all of them, the row group has to end.
    pub fn admit(&mut self, demands: &[Demand], rows: Range<usize>) -> usize {
        self.0.resize_with(demands.len(), HashSet::new);
        for row in rows.clone() {
            for (values, demand) in self.0.iter_mut().zip(demands) {
                let hashes = &demand.hashes[demand.starts[row]..demand.starts[row + 1]];
                values.extend(hashes.iter().filter(|&&hash| hash != NULL));
                if values.len() > demand.capacity {
                    return row - rows.start;
                }
            }
        }
        rows.len()
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::types::Int32Type;
    use arrow_array::{ArrayRef, Int32Array, ListArray};
    use arrow_schema::Field;

    use super::*;

    fn fitting(declared: &str, column: ArrayRef) -> usize {
        let declared = Schema::new(vec![Field::new("label", declared.parse().unwrap(), true)]);
        let rows = RecordBatch::try_new(working_schema(&declared), vec![column]).unwrap();
        Dictionaries::default().admit(&demands(&declared, &rows).unwrap(), 0..rows.num_rows())
    }

    #[test]
    fn a_row_group_takes_as_many_values_as_the_key_type_counts() {
        let numbers: ArrayRef = Arc::new(Int32Array::from_iter_values(0..70_000));
        for (key, most) in [("Int8", 127), ("UInt8", 255), ("Int16", 32_767), ("UInt16", 65_535), ("Int32", 70_000)] {
            assert_eq!(fitting(&format!("Dictionary({key}, Int32)"), numbers.clone()), most);
        }
    }

    #[test]
    fn repeats_and_nulls_take_no_room() {
        let numbers = Int32Array::from_iter((0..1000).map(|row| (row % 128 < 127).then_some(row % 128)));
        assert_eq!(fitting("Dictionary(Int8, Int32)", Arc::new(numbers)), 1000);
    }

    #[test]
    fn each_item_of_a_list_counts() {
        let lists = (0..100).map(|row| Some([Some(2 * row), Some(2 * row + 1)]));
        let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(lists);
        assert_eq!(fitting("List(Dictionary(Int8, Int32))", Arc::new(lists)), 63);
    }
}
