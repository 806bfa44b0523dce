//! A segment's zone map: the values that some of its columns hold. The server skips a segment that does not list the
//! value that it looks for.

use std::collections::{BTreeMap, HashSet};

use super::layout::number;
use crate::codec::manifest::Kind;

/// A field with more values is left out.
pub const MAX_VALUES: usize = 10_000;

/// The name of each field, in stored order, with its string column.
pub fn fields(kind: Kind) -> &'static [(&'static str, usize)] {
    match kind {
        Kind::Nodes => &[("file", 3), ("node_type", 1)],
        Kind::Edges => &[("edge_type", 0)],
    }
}

pub fn write(out: &mut Vec<u8>, fields: &[(&str, Vec<String>)]) -> Result<(), String> {
    let write_text = |out: &mut Vec<u8>, text: &str| {
        let len = u16::try_from(text.len())
            .map_err(|_| format!("a type or file name of {} bytes would overflow the zone map", text.len()))?;
        out.extend(len.to_le_bytes().into_iter().chain(text.bytes()));
        Ok::<_, String>(())
    };
    let fields: Vec<_> = fields.iter().filter(|(_, values)| values.len() <= MAX_VALUES).collect();
    out.extend((fields.len() as u32).to_le_bytes());
    for (name, values) in fields {
        write_text(out, name)?;
        out.extend((values.len() as u32).to_le_bytes());
        values.iter().try_for_each(|value| write_text(out, value))?;
    }
    Ok(())
}

/// The values of each field.
pub fn parse(mut bytes: &[u8]) -> Option<BTreeMap<&str, HashSet<Vec<u8>>>> {
    let mut fields = BTreeMap::new();
    for _ in 0..take_number(&mut bytes, 4)? {
        let name = take_text(&mut bytes)?;
        let mut values = HashSet::new();
        for _ in 0..take_number(&mut bytes, 4)? {
            values.insert(take_text(&mut bytes)?.into());
        }
        fields.insert(name, values);
    }
    Some(fields)
}

fn take_number(bytes: &mut &[u8], width: usize) -> Option<usize> {
    Some(number(bytes.split_off(..width)?))
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    let len = take_number(bytes, 2)?;
    str::from_utf8(bytes.split_off(..len)?).ok()
}
