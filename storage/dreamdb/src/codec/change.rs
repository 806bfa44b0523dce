//! "Replace these entries with those": the body of an edit.

use std::collections::BTreeMap;

use ciborium::Value;

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::pages::IndexEntry;

/// Both sides hold the same records, so a change is right for any Track that still has all of `remove`.
#[derive(Clone, Debug)]
pub struct Change<E> {
    pub remove: Vec<E>,
    pub add: Vec<E>,
}

impl<E: IndexEntry> Change<E> {
    pub fn parse(change: &Value) -> Parsed<Change<E>> {
        Ok(Change { remove: change.get_each("remove", E::parse)?, add: change.get_each("add", E::parse)? })
    }

    pub fn to_value(&self) -> Value {
        cbor::map([
            ("add", cbor::list(self.add.iter().map(E::to_value))),
            ("remove", cbor::list(self.remove.iter().map(E::to_value))),
        ])
    }

    /// Applies the change and returns true, or returns false and leaves `entries` alone.
    /// An entry can occur twice, and each occurrence counts.
    pub fn apply(&self, entries: &mut Vec<E>) -> bool {
        let mut wanted: BTreeMap<&E, usize> = BTreeMap::new();
        self.remove.iter().for_each(|entry| *wanted.entry(entry).or_default() += 1);
        let mut is_removed =
            |entry: &E| wanted.get_mut(entry).filter(|left| **left > 0).map(|left| *left -= 1).is_some();
        let removed: Vec<bool> = entries.iter().map(&mut is_removed).collect();
        if wanted.values().any(|&left| left > 0) {
            return false;
        }
        let mut removed = removed.into_iter();
        entries.retain(|_| removed.next() == Some(false));
        entries.extend(self.add.iter().cloned());
        true
    }
}
