//! A number for each row that follows from all of its values, however Arrow happens to hold them.

use std::hash::{DefaultHasher, Hash, Hasher};

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, OffsetSizeTrait, RecordBatch};
use arrow_schema::{ArrowError, DataType, Fields};
use twox_hash::XxHash64;

/// The hash of a null of any type.
pub const NULL: u64 = 0;

fn hash_bytes(bytes: &[u8]) -> u64 {
    XxHash64::oneshot(0, bytes)
}

/// The finaliser of SplitMix64, which gives no two words the same hash.
fn hash_word(word: u64) -> u64 {
    let mixed = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

/// Depends on the order of its arguments.
fn combine(sum: u64, next: u64) -> u64 {
    (sum.rotate_left(23) ^ next).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn hash_sequence(items: &[u64]) -> u64 {
    items.iter().fold(1, |sum, &item| combine(sum, item))
}

fn hash_lists<O: OffsetSizeTrait>(offsets: &[O], items: &dyn Array) -> Result<Vec<u64>, ArrowError> {
    let items = hash_values(items)?;
    Ok(offsets.windows(2).map(|list| hash_sequence(&items[list[0].as_usize()..list[1].as_usize()])).collect())
}

fn hash_records(columns: &[ArrayRef], mut sums: Vec<u64>) -> Result<Vec<u64>, ArrowError> {
    for column in columns {
        for (sum, value) in sums.iter_mut().zip(hash_values(column)?) {
            *sum = combine(*sum, value);
        }
    }
    Ok(sums)
}

/// A hash of each value. That of a dictionary's value is the same as without the dictionary.
pub fn hash_values(array: &dyn Array) -> Result<Vec<u64>, ArrowError> {
    let of_bytes = |bytes: Option<&[u8]>| bytes.map_or(NULL, hash_bytes);
    let of_text = |text: Option<&str>| of_bytes(text.map(str::as_bytes));
    let mut hashes: Vec<u64> = match array.data_type() {
        DataType::Null => vec![NULL; array.len()],
        DataType::Boolean => array.as_boolean().values().iter().map(|flag| 1 + u64::from(flag)).collect(),
        DataType::Utf8 => array.as_string::<i32>().iter().map(of_text).collect(),
        DataType::LargeUtf8 => array.as_string::<i64>().iter().map(of_text).collect(),
        DataType::Utf8View => array.as_string_view().iter().map(of_text).collect(),
        DataType::Binary => array.as_binary::<i32>().iter().map(of_bytes).collect(),
        DataType::LargeBinary => array.as_binary::<i64>().iter().map(of_bytes).collect(),
        DataType::BinaryView => array.as_binary_view().iter().map(of_bytes).collect(),
        DataType::FixedSizeBinary(_) => array.as_fixed_size_binary().iter().map(of_bytes).collect(),
        DataType::List(_) => hash_lists(array.as_list::<i32>().value_offsets(), array.as_list::<i32>().values())?,
        DataType::LargeList(_) => hash_lists(array.as_list::<i64>().value_offsets(), array.as_list::<i64>().values())?,
        DataType::Map(..) => hash_lists(array.as_map().value_offsets(), array.as_map().entries())?,
        DataType::FixedSizeList(_, size) => {
            let offsets: Vec<i64> = (0..=array.len() as i64).map(|row| row * i64::from(*size)).collect();
            hash_lists(&offsets, array.as_fixed_size_list().values())?
        }
        DataType::Struct(_) => hash_records(array.as_struct().columns(), vec![1; array.len()])?,
        DataType::Dictionary(..) if array.as_any_dictionary().values().is_empty() => vec![NULL; array.len()],
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let values = hash_values(dictionary.values())?;
            dictionary.normalized_keys().into_iter().map(|key| values[key]).collect()
        }
        other => {
            let unknown = || ArrowError::NotYetImplemented(format!("a column of the type {other}"));
            let width = other.primitive_width().ok_or_else(unknown)?;
            let data = array.to_data();
            let bytes = &data.buffers()[0][data.offset() * width..][..array.len() * width];
            match width {
                4 => bytes.as_chunks::<4>().0.iter().map(|&word| hash_word(u32::from_le_bytes(word).into())).collect(),
                8 => bytes.as_chunks::<8>().0.iter().map(|&word| hash_word(u64::from_le_bytes(word))).collect(),
                _ => bytes.chunks(width).map(hash_bytes).collect(),
            }
        }
    };
    if let Some(nulls) = array.nulls() {
        for (hash, is_valid) in hashes.iter_mut().zip(nulls) {
            if !is_valid {
                *hash = NULL;
            }
        }
    }
    Ok(hashes)
}

/// Goes into the fingerprint of each row of a file, so that a row is another one once its columns change their types.
pub fn hash_columns(declared: &Fields) -> u64 {
    let mut hasher = DefaultHasher::new();
    declared.hash(&mut hasher);
    hasher.finish()
}

/// The fingerprint of each row.
pub fn hash_rows(rows: &RecordBatch, salt: u64) -> Result<Vec<u64>, ArrowError> {
    hash_records(rows.columns(), vec![salt; rows.num_rows()])
}

#[cfg(test)]
mod tests {
    use arrow_array::types::{Int8Type, Int32Type};
    use arrow_array::{DictionaryArray, ListArray, StringArray};

    use super::*;

    #[test]
    fn a_dictionary_hashes_as_its_values_do() {
        let labels = [Some("a"), None, Some(""), Some("a")];
        let hashes = hash_values(&StringArray::from_iter(labels)).unwrap();
        assert_eq!(hash_values(&DictionaryArray::<Int8Type>::from_iter(labels)).unwrap(), hashes);
        assert_ne!(hashes[1], hashes[2]);
    }

    #[test]
    fn lists_differ_by_order_length_and_nulls_but_not_by_place() {
        let lists = [Some(vec![Some(1), Some(2)]), Some(vec![Some(2), Some(1)]), Some(vec![None]), Some(vec![]), None];
        let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(lists);
        let hashes = hash_values(&lists).unwrap();
        assert_eq!(hashes.iter().collect::<std::collections::BTreeSet<_>>().len(), 5);
        assert_eq!(hash_values(&lists.slice(1, 3)).unwrap(), hashes[1..4]);
    }
}
