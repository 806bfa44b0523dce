//! Scalar fields: a Track of entries, each naming the set of anchors that one pack holds for one value.

mod entry;
mod input;
mod list;
mod pack;
mod repack;
mod set;
mod stage;
mod tree;
mod union;

use std::collections::BTreeMap;
use std::sync::Arc;

use ciborium::Value;
use compactd_policy::{Fragment, Group};
use compactd_storage::{Error, Result, RowCount, Store, is_planted};

use self::entry::{BorrowedEntry, fingerprint_of};
use self::list::ListBuilder;
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::{Coverage, NewObject, StoredTrack, TrackDir};
use crate::codec::pages::{self, IndexEntry, Page, Retain};

pub use entry::{ScalarEntry, ScalarType};
pub use input::PackReader;
pub use list::{EntryList, EntryRef};
pub use pack::{AnchorSets, check_pack_len, write_pack};
pub use repack::Repack;
pub use set::RowCounter;
#[cfg(feature = "testing")]
pub use set::parse_set;
pub use stage::{Stage, StagedPack};
pub use union::merge_packs;

/// Entries by the pack that they are in.
pub type Packs<'a> = BTreeMap<Hash, Vec<EntryRef<'a>>>;

const BTREE_FORM: &str = "scalar-btree-v1";
/// The one group of a scalar field.
const GROUP_KEY: &str = "values";

#[derive(Clone)]
pub struct ScalarTrack {
    pub dir: TrackDir,
    /// The stored Track that it was loaded from.
    pub loaded_from: Hash,
    pub value_type: ScalarType,
    /// Its entries, in no order. The lists of a B-tree are those of its leaves.
    lists: Vec<EntryList>,
    /// Two Tracks share this count only if they hold the same entries.
    pub count: RowCount,
    /// The B-tree that the entries were loaded from.
    pub root: Option<Arc<Page<ScalarEntry>>>,
    /// Old releases keep every index inline, and then so do we.
    is_btree: bool,
    /// What is wrong with the stored Track or its pages although the entries can be read. A merge mends it.
    pub flaw: Option<Error>,
}

impl ScalarTrack {
    pub async fn load(
        store: &Store,
        dir: TrackDir,
        value_type: ScalarType,
        stored: &StoredTrack,
        previous: Option<&ScalarTrack>,
        retain: Retain,
    ) -> Result<ScalarTrack> {
        let (index, damaged) = (&stored.index, |cause| stored.address.damaged(cause));
        let (lists, count, coverage, root) = if let Some(entries) = index.as_array() {
            let mut list = ListBuilder::default();
            for entry in entries {
                list.push(&ScalarEntry::parse(entry).map_err(damaged)?.borrowed());
            }
            let list = list.finish();
            let (count, coverage) = (count_entries(list.iter()), coverage(list.iter()));
            (vec![list], count, coverage, None)
        } else {
            let root = parse_btree(index).map_err(damaged)?;
            let root = pages::load(store, &dir, root, previous.and_then(|track| track.root.as_ref()), retain).await?;
            let total = root.entries.rows;
            if index.get("total_entries", Cbor::uint) != Ok(total) {
                return Err(damaged(format!("`total_entries` is not the {total} entries that the pages hold")));
            }
            let lists = root.walk().filter(|page| page.children.is_empty()).map(|leaf| leaf.list.clone()).collect();
            (lists, root.entries, Some(root.coverage), Some(root))
        };
        let is_btree = root.is_some() || (count.rows == 0 && value_type.btree_algorithm().is_some());
        let summary = stored.check_coverage(coverage);
        let summary = summary.and_then(|()| root.as_ref().map_or(Ok(()), |root| root.check_shape(index)));
        let flaw = root.as_ref().and_then(|root| root.flaw.clone()).or(summary.err().map(damaged));
        Ok(ScalarTrack { dir, loaded_from: stored.address.hash, value_type, lists, count, root, is_btree, flaw })
    }

    pub fn entries(&self) -> impl Iterator<Item = BorrowedEntry<'_>> {
        self.lists.iter().flat_map(EntryList::iter)
    }

    fn refs(&self) -> impl Iterator<Item = EntryRef<'_>> {
        self.lists.iter().flat_map(EntryList::refs)
    }

    /// The entries of each pack, in the order of the group's fragments.
    pub fn packs(&self) -> Packs<'_> {
        by_pack(self.refs())
    }

    pub fn values(&self) -> usize {
        let mut values: Vec<&[u8]> = self.entries().map(|entry| entry.value).collect();
        values.sort_unstable();
        values.dedup();
        values.len()
    }

    pub fn groups(&self) -> Vec<Group> {
        let fragment = |(pack, entries): (Hash, Vec<EntryRef>)| {
            let size = pack_size(entries.iter().map(|entry| entry.get()));
            let span = coverage(entries.iter().map(|entry| entry.get())).unwrap_or(Coverage::EMPTY).span();
            Fragment { size, span, identity: pack.identity(), bytes: size, is_held: false }
        };
        let fragments: Vec<Fragment> = self.packs().into_iter().map(fragment).collect();
        if fragments.is_empty() {
            Vec::new()
        } else {
            vec![Group { key: GROUP_KEY.to_owned(), fragments, capacity: u64::MAX }]
        }
    }

    /// The Track after each change whose inputs it still has, and which those were.
    pub fn apply(&self, changes: &[Repack]) -> (ScalarTrack, Vec<bool>) {
        let (mut track, mut applied) = (self.clone(), Vec::new());
        for change in changes {
            let lists = change.apply(&track.lists);
            applied.push(lists.is_some());
            track.lists = lists.unwrap_or(track.lists);
        }
        track.count = count_entries(track.entries());
        (track, applied)
    }

    /// The `object_index` and its coverage. Pages that the store lacks go into `unwritten`.
    ///
    /// A B-tree is always built afresh, because the SDK's appends leave it with many nearly empty pages.
    pub fn encode(&self, unwritten: &mut Vec<NewObject>) -> Parsed<(Value, Option<Coverage>)> {
        let entries = || self.refs().skip(usize::from(is_planted("index-drops-entry")));
        let coverage = coverage(entries().map(EntryRef::get));
        if !self.is_btree || coverage.is_none() {
            let mut entries: Vec<EntryRef> = entries().collect();
            entries.sort_unstable_by_key(|entry| entry.get());
            return Ok((cbor::list(entries.into_iter().map(|entry| entry.get().to_cbor())), coverage));
        }
        let root = tree::build(&self.dir, self.value_type, entries(), unwritten)?;
        let index = cbor::map([
            ("form", BTREE_FORM.into()),
            ("root", root.hash.into()),
            ("page_count", root.pages.into()),
            ("tree_height", root.height.into()),
            ("total_entries", (entries().count() as u64).into()),
        ]);
        Ok((index, coverage))
    }
}

pub fn by_pack<'a>(entries: impl Iterator<Item = EntryRef<'a>>) -> Packs<'a> {
    let mut packs = Packs::new();
    for entry in entries {
        packs.entry(entry.get().pack).or_default().push(entry);
    }
    packs
}

/// As [`pages::count_entries`].
pub fn count_entries<'a>(entries: impl Iterator<Item = BorrowedEntry<'a>>) -> RowCount {
    let mut count = RowCount::default();
    entries.for_each(|entry| count.add_row(fingerprint_of(&entry.digest())));
    count
}

fn coverage<'a>(entries: impl Iterator<Item = BorrowedEntry<'a>>) -> Option<Coverage> {
    entries.map(|entry| entry.range).reduce(Coverage::join)
}

/// The length of a pack, as far as its entries tell it.
fn pack_size<'a>(entries: impl Iterator<Item = BorrowedEntry<'a>>) -> u64 {
    entries.filter_map(|entry| entry.slice).map(|(offset, len)| offset.saturating_add(len)).max().unwrap_or(1)
}

fn parse_btree(index: &Value) -> Parsed<Hash> {
    let form = index.get("form", Cbor::text)?;
    if form != BTREE_FORM {
        return Err(format!("unknown index form {form:?}"));
    }
    index.only_keys(&["form", "root", "page_count", "tree_height", "total_entries"])?;
    index.get("root", Cbor::address)
}
