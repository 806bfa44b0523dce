//! Encodes a segment, byte for byte as the server does.

use std::collections::{BTreeSet, HashMap};

use super::bloom::BloomBuilder;
use super::layout::{Columns, FOOTER_LEN, FOOTER_MAGIC, MAGIC, Record, VERSION};
use super::zone_map;
use crate::codec::manifest::{Descriptor, Kind};

/// The string table's offsets have 32 bits.
const MAX_STRING_BYTES: usize = u32::MAX as usize;

/// Strings, numbered at their first use.
struct Strings<'a> {
    numbers: HashMap<&'a str, u32>,
    in_order: Vec<&'a str>,
    bytes: usize,
}

impl<'a> Strings<'a> {
    fn number(&mut self, text: &'a str) -> u32 {
        *self.numbers.entry(text).or_insert_with(|| {
            self.in_order.push(text);
            self.bytes += text.len();
            self.in_order.len() as u32 - 1
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.reserve(8 + 8 * self.in_order.len() + self.bytes + FOOTER_LEN);
        out.extend([self.in_order.len(), self.bytes].map(|size| (size as u32).to_le_bytes()).as_flattened());
        let mut offset = 0;
        for text in &self.in_order {
            out.extend([offset, text.len()].map(|size| (size as u32).to_le_bytes()).as_flattened());
            offset += text.len();
        }
        self.in_order.iter().for_each(|text| out.extend(text.as_bytes()));
    }
}

/// The descriptor has no id yet.
pub fn encode<'a>(
    kind: Kind,
    shard_id: u16,
    records: impl ExactSizeIterator<Item = Record<'a>>,
) -> Result<(Vec<u8>, Descriptor), String> {
    encode_within(MAX_STRING_BYTES, kind, shard_id, records)
}

fn encode_within<'a>(
    max_string_bytes: usize,
    kind: Kind,
    shard_id: u16,
    records: impl ExactSizeIterator<Item = Record<'a>>,
) -> Result<(Vec<u8>, Descriptor), String> {
    let count = records.len();
    let columns = Columns::of(kind, count);
    // Nodes have a filter on their id, and edges on both ends.
    let filtered = if kind == Kind::Nodes { 1 } else { 2 };
    let mut blooms: Vec<BloomBuilder> = (0..filtered).map(|_| BloomBuilder::new(count)).collect();
    let zoned = zone_map::fields(kind);
    let mut zones = vec![BTreeSet::new(); zoned.len()];
    let mut strings = Strings {
        numbers: HashMap::with_capacity(if kind == Kind::Nodes { 2 * count } else { 0 }),
        in_order: Vec::new(),
        bytes: 0,
    };
    let mut out = vec![0; columns.end];
    for (row, record) in records.enumerate() {
        let numbers: [u32; 5] =
            std::array::from_fn(
                |column| if column < columns.string_count { strings.number(record.strings[column]) } else { 0 },
            );
        for (column, number) in numbers.iter().enumerate().take(columns.string_count) {
            out[columns.strings + 4 * (column * count + row)..][..4].copy_from_slice(&number.to_le_bytes());
        }
        for (number, (start, width)) in record.numbers.into_iter().zip(columns.numbers) {
            out[start + width * row..][..width].copy_from_slice(&number.to_le_bytes()[..width]);
        }
        blooms.iter_mut().zip(record.numbers).for_each(|(bloom, key)| bloom.insert(key));
        zones.iter_mut().zip(zoned).for_each(|(zone, (_, column))| _ = zone.insert(numbers[*column]));
    }
    if strings.bytes > max_string_bytes {
        return Err(format!(
            "the {kind:?} of shard {shard_id} have {} bytes of strings, which would overflow a segment's 32-bit offsets",
            strings.bytes
        ));
    }

    let sorted = |numbers: &BTreeSet<u32>| {
        numbers
            .iter()
            .map(|&number| strings.in_order[number as usize].to_owned())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    };
    let zones: Vec<(&str, Vec<String>)> =
        zoned.iter().zip(&zones).map(|((name, _), numbers)| (*name, sorted(numbers))).collect();
    let bloom_starts: Vec<usize> = blooms.iter().map(|bloom| bloom.write(&mut out)).collect();
    let zone_start = out.len();
    zone_map::write(&mut out, &zones).map_err(|cause| format!("shard {shard_id}: {cause}"))?;
    let string_start = out.len();
    strings.write(&mut out);
    let footer = out.len() as u64;
    let offsets = [bloom_starts[0], bloom_starts.get(1).copied().unwrap_or(0), zone_start, string_start, columns.end];
    out.extend(offsets.map(|offset| (offset as u64).to_le_bytes()).as_flattened());
    out.extend([FOOTER_LEN as u32, FOOTER_MAGIC].map(u32::to_le_bytes).as_flattened());
    let header =
        [&MAGIC[..], &VERSION.to_le_bytes(), &[kind as u8, 0], &(count as u64).to_le_bytes(), &footer.to_le_bytes()]
            .concat();
    out[..header.len()].copy_from_slice(&header);

    let values = |name: &str| {
        zones.iter().find(|(field, _)| *field == name).map(|(_, values)| values.clone()).unwrap_or_default()
    };
    let descriptor = Descriptor {
        segment_id: 0,
        segment_type: kind,
        shard_id,
        record_count: count as u64,
        byte_size: out.len() as u64,
        node_types: values("node_type"),
        file_paths: values("file"),
        edge_types: values("edge_type"),
    };
    Ok((out, descriptor))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_whose_strings_overflow_the_offsets_is_refused_by_name() {
        let encode = |limit| {
            encode_within(
                limit,
                Kind::Nodes,
                7,
                [Record { numbers: [1, 2], strings: ["a", "b", "c", "d", "a"] }].into_iter(),
            )
        };
        assert!(encode(4).is_ok());
        assert!(encode(3).is_err_and(|cause| cause.contains("shard 7") && cause.contains("overflow")));
    }
}
