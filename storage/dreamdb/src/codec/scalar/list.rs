//! Scalar entries in about 16 bytes more than their values. A field of unique values has one for each row.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use compactd_storage::varint;

use super::entry::{BorrowedEntry, ScalarEntry};
use crate::codec::cbor::Parsed;
use crate::codec::hash::Hash;
use crate::codec::objects::Coverage;
use crate::codec::pages::Packable;

/// Clones share their bytes. Edits are stored in this form too, so it must stay readable.
#[derive(Clone, Default)]
pub struct EntryList {
    packs: Arc<[Hash]>,
    /// For each entry: the value, the start and length of the range, twice the position of the pack plus one if a
    /// slice follows, and the slice.
    records: Bytes,
}

/// A place in a list, which is cheap to hold and to sort.
#[derive(Clone, Copy)]
pub struct EntryRef<'a> {
    list: &'a EntryList,
    offset: usize,
}

impl<'a> EntryRef<'a> {
    pub fn value(self) -> &'a [u8] {
        varint::take_slice(&mut &self.list.records[self.offset..]).expect("a list is checked when it is made")
    }

    pub fn get(self) -> BorrowedEntry<'a> {
        self.list.take(&mut &self.list.records[self.offset..]).expect("a list is checked when it is made")
    }
}

impl Packable for ScalarEntry {
    type List = EntryList;

    fn pack(entries: &mut [ScalarEntry]) -> EntryList {
        let list: EntryList = entries.iter().map(ScalarEntry::borrowed).collect();
        for (entry, packed) in entries.iter_mut().zip(list.iter()) {
            entry.value = list.records.slice_ref(packed.value);
        }
        list
    }
}

impl EntryList {
    pub fn parse(packs: Vec<Hash>, records: Bytes) -> Parsed<EntryList> {
        let list = EntryList { packs: packs.into(), records };
        let mut rest = &list.records[..];
        while !rest.is_empty() {
            list.take(&mut rest).ok_or("a packed entry is not valid")?;
        }
        Ok(list)
    }

    pub fn packs(&self) -> &[Hash] {
        &self.packs
    }

    pub fn records(&self) -> &Bytes {
        &self.records
    }

    /// For a list whose entries are all in one pack, and that was made before the pack had a name.
    pub fn in_pack(self, pack: Hash) -> EntryList {
        EntryList { packs: self.packs.iter().map(|_| pack).collect(), records: self.records }
    }

    fn take<'a>(&self, rest: &mut &'a [u8]) -> Option<BorrowedEntry<'a>> {
        let (value, start) = (varint::take_slice(rest)?, varint::take(rest)?);
        let range = Coverage { start, end: start.checked_add(varint::take(rest)?)? };
        let place = varint::take(rest)?;
        let slice = if place % 2 == 1 { Some((varint::take(rest)?, varint::take(rest)?)) } else { None };
        Some(ScalarEntry { value, range, pack: *self.packs.get(usize::try_from(place / 2).ok()?)?, slice })
    }

    pub fn refs(&self) -> impl Iterator<Item = EntryRef<'_>> + Send {
        let mut rest = &self.records[..];
        std::iter::from_fn(move || {
            let offset = self.records.len() - rest.len();
            self.take(&mut rest).map(|_| EntryRef { list: self, offset })
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = BorrowedEntry<'_>> + Send {
        let mut rest = &self.records[..];
        std::iter::from_fn(move || self.take(&mut rest))
    }
}

#[derive(Default)]
pub struct ListBuilder {
    packs: Vec<Hash>,
    positions: BTreeMap<Hash, u64>,
    records: Vec<u8>,
}

impl ListBuilder {
    pub fn push(&mut self, entry: &BorrowedEntry) {
        let position = *self.positions.entry(entry.pack).or_insert_with(|| {
            self.packs.push(entry.pack);
            self.packs.len() as u64 - 1
        });
        varint::put_slice(&mut self.records, entry.value);
        let place = 2 * position + u64::from(entry.slice.is_some());
        let numbers = [entry.range.start, entry.range.end - entry.range.start, place];
        for number in numbers.into_iter().chain(entry.slice.into_iter().flat_map(<[u64; 2]>::from)) {
            varint::put(&mut self.records, number);
        }
    }

    pub fn finish(self) -> EntryList {
        EntryList { packs: self.packs.into(), records: self.records.into_boxed_slice().into() }
    }
}

impl<'a> FromIterator<BorrowedEntry<'a>> for EntryList {
    fn from_iter<I: IntoIterator<Item = BorrowedEntry<'a>>>(entries: I) -> EntryList {
        let mut builder = ListBuilder::default();
        for entry in entries {
            builder.push(&entry);
        }
        builder.finish()
    }
}
