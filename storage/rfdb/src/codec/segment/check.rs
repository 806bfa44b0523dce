//! Whether the server would find every record of a segment: it trusts the filters, the zone map, the manifest's
//! description and the order of level 1.

use std::collections::HashSet;

use compactd_storage::Result;

use super::batch::Batch;
use super::bloom::Bloom;
use super::layout::{FILTER_HEADER_LEN, Layout, string_columns};
use super::source::Source;
use super::zone_map;
use crate::codec::manifest::Descriptor;

const KEYS_PER_READ: usize = 4096;

pub async fn filters(source: &Source, layout: &Layout, memory: usize) -> Result<()> {
    for (filter, (keys_start, width)) in layout.filters.iter().zip(layout.columns.numbers) {
        let bits_start = filter.end.min(filter.start + FILTER_HEADER_LEN);
        let bloom = Bloom::parse(&source.read(filter.start..bits_start).await?, filter.len());
        let bloom = bloom.ok_or_else(|| source.damaged("a Bloom filter of the segment is not valid"))?;
        for window in bloom.windows(memory) {
            let bits = source.read(bits_start + window.start..bits_start + window.end).await?;
            for first in (0..layout.records).step_by(KEYS_PER_READ) {
                let end = layout.records.min(first + KEYS_PER_READ);
                let keys = source.read(keys_start + width * first..keys_start + width * end).await?;
                if let Some(row) = bloom.first_missing(&bits, window.start, &keys) {
                    return Err(source.damaged(format!("a Bloom filter misses the key of record {}", first + row)));
                }
            }
        }
    }
    Ok(())
}

/// The key that the last batch has ended with.
#[derive(Default)]
pub struct Order(Option<(u128, u128, Vec<u8>)>);

impl Order {
    /// `first_row` is where the batch starts in its segment.
    pub fn check(&mut self, batch: &Batch, first_row: usize) -> Result<(), String> {
        let key = |row| batch.record(row).key(batch.kind);
        let follows = |row: usize| match row {
            0 => self.0.as_ref().is_none_or(|(id, dst, name)| (*id, *dst, &name[..]) < key(0)),
            _ => batch.first_number(row - 1) < batch.first_number(row) || key(row - 1) < key(row),
        };
        if let Some(row) = (0..batch.rows).find(|&row| !follows(row)) {
            return Err(format!("record {} is out of order, and level 1 has to be sorted by key", first_row + row));
        }
        let (id, dst, name) = key(batch.rows - 1);
        self.0 = Some((id, dst, name.to_vec()));
        Ok(())
    }
}

/// What the zone map and the manifest say that one column holds.
pub struct ListedValues<'a> {
    field: &'static str,
    column: usize,
    zone: Option<HashSet<Vec<u8>>>,
    described: HashSet<&'a [u8]>,
    /// Without a zone: the numbers of the strings so far, until they are too many to need one, and the first string.
    unzoned: HashSet<u32>,
    first_unzoned: Option<Vec<u8>>,
}

impl<'a> ListedValues<'a> {
    /// One for each field.
    pub async fn read(
        source: &Source,
        layout: &Layout,
        descriptor: &'a Descriptor,
        limit: usize,
    ) -> Result<Vec<ListedValues<'a>>> {
        if layout.zone_map.len() > limit {
            return Err(source.too_large("its zone map", layout.zone_map.len(), limit));
        }
        let bytes = source.read(layout.zone_map.clone()).await?;
        let mut zones = zone_map::parse(&bytes).ok_or_else(|| source.damaged("the segment's zone map is not valid"))?;
        let of_field = |&(field, column)| ListedValues {
            field,
            column,
            zone: zones.remove(field),
            described: descriptor.values_of(field).iter().map(String::as_bytes).collect(),
            unzoned: HashSet::new(),
            first_unzoned: None,
        };
        Ok(zone_map::fields(descriptor.segment_type).iter().map(of_field).collect())
    }

    pub fn check(&mut self, batch: &mut Batch) -> Result<(), String> {
        let (bit, columns) = (1 << self.column, string_columns(batch.kind));
        for &position in batch.positions[self.column..].iter().step_by(columns) {
            let string = &mut batch.strings.loaded[position as usize];
            if string.listed_in & bit == 0 {
                string.listed_in |= bit;
                let number = string.number;
                self.check_value(number, batch.strings.text(position))?;
            }
        }
        Ok(())
    }

    fn check_value(&mut self, number: u32, value: &[u8]) -> Result<(), String> {
        match &self.zone {
            Some(zone) if !zone.contains(value) => return Err(self.miss("the zone map", value)),
            None if self.unzoned.len() <= zone_map::MAX_VALUES => {
                self.unzoned.insert(number);
                self.first_unzoned.get_or_insert_with(|| value.to_vec());
            }
            _ => {}
        }
        // To the server an empty list means that any value may be there.
        if !self.described.is_empty() && !self.described.contains(value) {
            return Err(self.miss("its entry in the manifest", value));
        }
        Ok(())
    }

    /// After the last batch.
    pub fn finish(&self) -> Result<(), String> {
        match &self.first_unzoned {
            Some(value) if self.unzoned.len() <= zone_map::MAX_VALUES => Err(self.miss("the zone map", value)),
            _ => Ok(()),
        }
    }

    fn miss(&self, list: &str, value: &[u8]) -> String {
        format!("{list} misses the {} {:?}", self.field, String::from_utf8_lossy(value))
    }
}
