//! Whether the server would find every record of a segment: it trusts the filters, the zone map, the manifest's
//! description and the order of level 1.

use std::collections::HashSet;

use super::bloom::Bloom;
use super::reader::Segment;
use super::zone_map;
use crate::codec::manifest::{Descriptor, Level};

impl<'a> Segment<'a> {
    /// Parses a segment and checks all that the server relies on.
    pub fn parse_checked(bytes: &'a [u8], descriptor: &Descriptor, level: Level) -> Result<Segment<'a>, String> {
        let segment = Segment::parse(bytes, descriptor.segment_type)?;
        if segment.records as u64 != descriptor.record_count {
            return Err("it does not have as many records as the manifest says".to_owned());
        }
        if level == Level::One {
            segment.check_order()?;
        }
        segment.check_filters()?;
        segment.check_listed_values(descriptor)?;
        Ok(segment)
    }

    fn check_order(&self) -> Result<(), String> {
        match (1..self.records).find(|&row| self.key(row - 1) >= self.key(row)) {
            Some(row) => Err(format!("record {row} is out of order, and level 1 has to be sorted by key")),
            None => Ok(()),
        }
    }

    fn check_filters(&self) -> Result<(), String> {
        for (column, bytes) in self.filters.iter().enumerate() {
            let filter = Bloom::parse(bytes).ok_or("a Bloom filter of the segment is not valid")?;
            if let Some(row) = (0..self.records).find(|&row| !filter.may_contain(self.number(column, row))) {
                return Err(format!("a Bloom filter misses the key of record {row}"));
            }
        }
        Ok(())
    }

    fn check_listed_values(&self, descriptor: &Descriptor) -> Result<(), String> {
        let zones = zone_map::parse(self.zone_map).ok_or("the segment's zone map is not valid")?;
        for &(field, column) in zone_map::fields(self.kind) {
            let values = self.distinct_strings(column);
            let is_left_out = values.len() > zone_map::MAX_VALUES && !zones.contains_key(field);
            let described: HashSet<&str> = descriptor.values_of(field).iter().map(String::as_str).collect();
            for value in values {
                if !is_left_out && !zones.get(field).is_some_and(|zone| zone.contains(value)) {
                    return Err(format!("the zone map misses the {field} {value:?}"));
                }
                // To the server an empty list means that any value may be there.
                if !described.is_empty() && !described.contains(value) {
                    return Err(format!("its entry in the manifest misses the {field} {value:?}"));
                }
            }
        }
        Ok(())
    }

    fn distinct_strings(&self, column: usize) -> Vec<&'a str> {
        let mut is_seen = vec![false; self.strings.len()];
        let mut values = Vec::new();
        for row in 0..self.records {
            let position = self.string_position(column, row);
            if !is_seen[position] {
                is_seen[position] = true;
                values.push(self.strings[position]);
            }
        }
        values
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::manifest::Kind;
    use crate::codec::segment::{Record, encode};

    fn encoded(kind: Kind, ids: &[u128]) -> (Vec<u8>, Descriptor) {
        let record = |&id: &u128| Record { numbers: [id, id + 100], strings: ["first", "second", "x", "a.rs", "{}"] };
        encode(kind, 0, ids.iter().map(record)).unwrap()
    }

    fn fault(bytes: &[u8], descriptor: &Descriptor, level: Level) -> String {
        Segment::parse_checked(bytes, descriptor, level).err().unwrap_or_default()
    }

    #[test]
    fn only_level_one_has_to_be_sorted_and_free_of_repeats() {
        for kind in [Kind::Nodes, Kind::Edges] {
            for ids in [[1, 3, 2], [1, 2, 2]] {
                let (bytes, descriptor) = encoded(kind, &ids);
                assert_eq!(fault(&bytes, &descriptor, Level::Zero), "");
                assert!(fault(&bytes, &descriptor, Level::One).contains("record 2 is out of order"));
            }
        }
    }

    #[test]
    fn a_list_in_the_manifest_is_empty_or_complete() {
        let (bytes, mut descriptor) = encoded(Kind::Nodes, &[1]);
        descriptor.file_paths = vec!["b.rs".to_owned()];
        assert!(fault(&bytes, &descriptor, Level::One).contains("misses the file \"a.rs\""));
        descriptor.file_paths.clear();
        assert_eq!(fault(&bytes, &descriptor, Level::One), "");
    }

    #[test]
    fn a_field_with_too_many_values_needs_no_zone() {
        let files: Vec<String> = (0..=zone_map::MAX_VALUES).map(|number| number.to_string()).collect();
        let records = files
            .iter()
            .enumerate()
            .map(|(id, file)| Record { numbers: [id as u128, 0], strings: ["", "type", "", file, ""] });
        let (bytes, descriptor) = encode(Kind::Nodes, 0, records).unwrap();
        assert_eq!(fault(&bytes, &descriptor, Level::One), "");
    }

    #[test]
    fn changed_bytes_cause_no_panic_and_are_noticed_in_every_part() {
        for kind in [Kind::Nodes, Kind::Edges] {
            let (bytes, descriptor) = encoded(kind, &[1, 2, 3]);
            let mut faults = String::new();
            for position in 0..bytes.len() {
                for value in [0, 1, 0x7f, 0xff] {
                    let mut changed = bytes.clone();
                    changed[position] = value;
                    faults += &fault(&changed, &descriptor, Level::One);
                }
            }
            for part in ["filter misses", "filter of the segment", "zone map misses", "string table", "footer"] {
                assert!(faults.contains(part), "{kind:?}: no fault names `{part}`");
            }
        }
    }
}
