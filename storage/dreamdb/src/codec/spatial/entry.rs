//! Cells, and the index entries that name their buckets.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use ciborium::Value;

use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::Coverage;
use crate::codec::pages::{Body, IndexEntry};

/// A spatial key: up to 64 binary digits, held left-aligned so that keys sort as their text does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    digits: u64,
    len: u8,
}

impl Cell {
    /// `number` written with `len` digits, from 1 to 64.
    pub fn new(number: u64, len: u32) -> Cell {
        Cell { digits: number << (64 - len), len: len as u8 }
    }

    pub fn parse(text: &str) -> Parsed<Cell> {
        let is_key = text.len() <= 64 && text.bytes().all(|digit| digit == b'0' || digit == b'1');
        match u64::from_str_radix(text, 2) {
            Ok(number) if is_key => Ok(Cell::new(number, text.len() as u32)),
            _ => Err(format!("{:?} is not a spatial key", text.chars().take(80).collect::<String>())),
        }
    }

    /// How many digits it has.
    pub fn len(self) -> u32 {
        self.len.into()
    }

    pub fn number(self) -> u64 {
        self.digits >> (64 - self.len)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:01$b}", self.number(), usize::from(self.len))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    pub cell: Cell,
    pub range: Coverage,
    /// The whole bucket, header included.
    pub bytes: u64,
    pub bucket: Hash,
    /// The VectorStorage with the exact vectors for reranking.
    pub vectors: Option<Hash>,
}

impl Entry {
    /// Inline entries and leaf entries differ only in what their two times mean.
    fn parse_with(entry: &Value, range: impl FnOnce(&Value, &Value) -> Parsed<Coverage>) -> Parsed<Entry> {
        let [cell, first, second, bytes, bucket, rest @ ..] = entry.items()? else {
            return Err("an entry has fewer than five elements".to_owned());
        };
        if rest.len() > 2 {
            return Err("an entry has elements past the seventh, which a merge could not carry over".to_owned());
        }
        if rest.first().map(Cbor::uint).transpose()?.is_some_and(|table| table != 0) {
            return Err("an entry has a table id; multi-table modalities are not supported".to_owned());
        }
        let vectors = rest.get(1).map(Cbor::address).transpose()?;
        Ok(Entry {
            cell: Cell::parse(cell.text()?)?,
            range: range(first, second)?,
            bytes: bytes.uint()?,
            bucket: bucket.address()?,
            vectors,
        })
    }

    fn to_value_with(self, first: u64, second: u64) -> Value {
        let mut items =
            vec![self.cell.to_string().into(), first.into(), second.into(), self.bytes.into(), self.bucket.into()];
        items.extend(self.vectors.into_iter().flat_map(|vectors| [0.into(), vectors.into()]));
        Value::Array(items)
    }

    pub(super) fn to_leaf_value(self, page_start: u64) -> Value {
        self.to_value_with(self.range.start - page_start, self.range.end - self.range.start)
    }
}

const PAGE_KEYS: [&str; 5] = ["type", "t_max", "t_min", "entries", "modality"];

impl IndexEntry for Entry {
    fn fingerprint(&self) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(self)
    }

    fn range(&self) -> Coverage {
        self.range
    }

    fn parse(entry: &Value) -> Parsed<Entry> {
        Entry::parse_with(entry, Coverage::parse)
    }

    fn to_value(&self) -> Value {
        self.to_value_with(self.range.start, self.range.end)
    }

    fn parse_leaf(page: &Value) -> Parsed<Vec<Entry>> {
        page.only_keys(&PAGE_KEYS)?;
        let page_start = page.get("t_min", Cbor::uint)?;
        let range = |offset: &Value, len: &Value| {
            let start = page_start.checked_add(offset.uint()?);
            let range = start.zip(start.unwrap_or(0).checked_add(len.uint()?));
            range.map(|(start, end)| Coverage { start, end }).ok_or_else(|| "an entry's range overflows".to_owned())
        };
        page.get_each("entries", |entry| Entry::parse_with(entry, range))
    }

    fn check_page(page: &Value, body: &Body<Entry>, modality: &str) -> Parsed<()> {
        if page.get("modality", Cbor::text)? != modality {
            return Err("the page belongs to another modality".to_owned());
        }
        if !Coverage::parse(page.get("t_min", Ok)?, page.get("t_max", Ok)?)?.contains(body.coverage()) {
            return Err("an entry lies outside the page's range".to_owned());
        }
        if !body.outline().is_sorted_by_key(|entry| (entry.cell, entry.range.start)) {
            return Err("the paged index is not in the order of its keys".to_owned());
        }
        let Body::Internal(children) = body else { return Ok(()) };
        for (listed, child) in page.get("entries", Cbor::items)?.iter().zip(children) {
            let [start, end, _, entries, first, last] = listed.items()? else { continue };
            let is_true = Coverage::parse(start, end)?.contains(child.coverage)
                && entries.uint()? == child.entries.rows
                && Cell::parse(first.text()?)? <= child.first.cell
                && Cell::parse(last.text()?)? >= child.last.cell;
            if !is_true {
                return Err(format!("what the page says of its child {} is not what that holds", child.hash));
            }
        }
        Ok(())
    }

    fn parse_internal(page: &Value) -> Parsed<Vec<Hash>> {
        page.only_keys(&PAGE_KEYS)?;
        page.get_each("entries", |child| match child.items()? {
            [_, _, hash, _, _, _] => hash.address(),
            _ => {
                Err("a child entry lacks its first and last key; the SDK cannot write to this index either".to_owned())
            }
        })
    }
}
