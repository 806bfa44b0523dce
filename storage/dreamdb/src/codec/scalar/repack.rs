//! "Replace these scalar entries with those", in a form that holds no value twice.

use std::collections::BTreeSet;

use bytes::Bytes;
use ciborium::Value;
use compactd_storage::RowCount;

use super::entry::{BorrowedEntry, Digest, ScalarEntry, fingerprint_of};
use super::list::{EntryList, ListBuilder};
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::change::Change;
use crate::codec::hash::Hash;

/// As a [`Change`], it is right for any Track that still has all that it removes. Clones share their bytes.
#[derive(Clone)]
pub struct Repack {
    /// The packs of the entries that go.
    pub remove_from: BTreeSet<Hash>,
    /// The digests of those entries, in order. An entry can occur twice, and each occurrence counts.
    remove: Bytes,
    pub add: EntryList,
}

impl Repack {
    pub fn new<'a>(remove: impl Iterator<Item = BorrowedEntry<'a>>, add: EntryList) -> Repack {
        let (mut remove_from, mut digests) = (BTreeSet::new(), Vec::new());
        for entry in remove {
            remove_from.insert(entry.pack);
            digests.push(entry.digest());
        }
        digests.sort_unstable();
        Repack { remove_from, remove: digests.into_flattened().into(), add }
    }

    pub fn of_change(change: &Change<ScalarEntry>) -> Repack {
        let add = change.add.iter().map(ScalarEntry::borrowed).collect();
        Repack::new(change.remove.iter().map(ScalarEntry::borrowed), add)
    }

    fn digests(&self) -> &[Digest] {
        self.remove.as_chunks().0
    }

    pub fn count_removed(&self) -> RowCount {
        let mut count = RowCount::default();
        for digest in self.digests() {
            count.add_row(fingerprint_of(digest));
        }
        count
    }

    /// The bulk goes into `appendix`, so that it can be read again without a copy.
    pub fn into_value(self, appendix: &mut Vec<Bytes>) -> Value {
        appendix.extend([self.remove.clone(), self.add.records().clone()]);
        cbor::map([
            ("remove_from", cbor::list(self.remove_from)),
            ("remove", (self.remove.len() as u64).into()),
            ("add_to", cbor::list(self.add.packs().iter().copied())),
            ("add", (self.add.records().len() as u64).into()),
        ])
    }

    /// Takes its bulk off the front of `appendix`.
    pub fn parse(stored: &Value, appendix: &mut Bytes) -> Parsed<Repack> {
        stored.only_keys(&["remove_from", "remove", "add_to", "add"])?;
        let mut take = |key| match stored.get(key, Cbor::uint)? {
            len if len <= appendix.len() as u64 => Ok(appendix.split_to(len as usize)),
            _ => Err(format!("`{key}` ends early")),
        };
        let (remove, add) = (take("remove")?, take("add")?);
        let repack = Repack {
            remove_from: stored.get_each("remove_from", Cbor::address)?.into_iter().collect(),
            remove,
            add: EntryList::parse(stored.get_each("add_to", Cbor::address)?, add)?,
        };
        if repack.digests().as_flattened().len() != repack.remove.len() || !repack.digests().is_sorted() {
            return Err("`remove` is no sorted list of digests".to_owned());
        }
        Ok(repack)
    }

    /// The entries afterwards, unless some of those that go are not there.
    pub fn apply(&self, lists: &[EntryList]) -> Option<Vec<EntryList>> {
        let digests = self.digests();
        let mut is_found = vec![false; digests.len()];
        let mut take_out = |entry: &BorrowedEntry| {
            let digest = entry.digest();
            let mut equal = (digests.partition_point(|other| *other < digest)..digests.len())
                .take_while(|&position| digests[position] == digest);
            equal.find(|&position| !is_found[position]).map(|position| is_found[position] = true).is_some()
        };
        let mut revised = Vec::new();
        for list in lists {
            if !list.packs().iter().any(|pack| self.remove_from.contains(pack)) {
                revised.push(list.clone());
                continue;
            }
            let mut rest = ListBuilder::default();
            for entry in list.iter() {
                if !(self.remove_from.contains(&entry.pack) && take_out(&entry)) {
                    rest.push(&entry);
                }
            }
            revised.push(rest.finish());
        }
        revised.push(self.add.clone());
        (!is_found.contains(&false)).then_some(revised)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::codec::objects::Coverage;

    /// There are so few that they often repeat.
    fn entries(most: usize) -> impl Strategy<Value = Vec<ScalarEntry>> {
        let entry = (0..3u8, 0..2u8, any::<bool>()).prop_map(|(value, pack, is_slice)| ScalarEntry {
            value: vec![value; 100 * usize::from(value)].into(),
            range: Coverage { start: 1 << 60, end: u64::MAX },
            pack: Hash::of(&[pack]),
            slice: is_slice.then_some((u64::MAX, 300)),
        });
        prop::collection::vec(entry, 0..most)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_stored_repack_does_what_its_change_does(mut track in entries(24), remove in entries(5), add in entries(4)) {
            let lists: Vec<EntryList> = track.chunks(3).map(|leaf| leaf.iter().map(ScalarEntry::borrowed).collect()).collect();
            let (change, mut appendix) = (Change { remove, add }, Vec::new());
            let stored = Repack::of_change(&change).into_value(&mut appendix);
            let appendix = Bytes::from(appendix.concat());
            let revised = Repack::parse(&stored, &mut appendix.clone()).unwrap().apply(&lists);

            prop_assert_eq!(revised.is_some(), change.apply(&mut track));
            if let Some(revised) = revised {
                prop_assert!(revised.iter().flat_map(EntryList::iter).eq(track.iter().map(ScalarEntry::borrowed)));
            }
            if !appendix.is_empty() {
                prop_assert!(Repack::parse(&stored, &mut appendix.slice(1..)).is_err());
            }
        }
    }
}
