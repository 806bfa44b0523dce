//! Scalar fields: a Track of entries, each naming the set of anchors that one pack holds for one value.

mod entry;
mod pack;
mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

use ciborium::Value;
use compactd_policy::{Fragment, Group};
use compactd_storage::{Error, Result, Store, is_planted};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::objects::{Coverage, NewObject, StoredTrack, TrackDir};
use crate::codec::pages::{self, IndexEntry, Page};

pub use entry::{ScalarEntry, ScalarType};
#[cfg(feature = "testing")]
pub use pack::parse_set;
pub use pack::{AnchorSets, check_pack_len, count_rows, read_pack, set_of, write_pack};

const BTREE_FORM: &str = "scalar-btree-v1";
/// The one group of a scalar field.
const GROUP_KEY: &str = "values";

#[derive(Clone)]
pub struct ScalarTrack {
    pub dir: TrackDir,
    /// The stored Track that it was loaded from.
    pub loaded_from: Hash,
    pub value_type: ScalarType,
    pub entries: Vec<ScalarEntry>,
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
    ) -> Result<ScalarTrack> {
        let (index, damaged) = (&stored.index, |cause| stored.address.damaged(cause));
        let (entries, root): (Vec<ScalarEntry>, _) = if let Some(entries) = index.as_array() {
            (entries.iter().map(ScalarEntry::parse).collect::<Parsed<_>>().map_err(damaged)?, None)
        } else {
            let root = parse_btree(index).map_err(damaged)?;
            let root = pages::load(store, &dir, root, previous.and_then(|track| track.root.as_ref())).await?;
            if index.get("total_entries", Cbor::uint) != Ok(root.entries) {
                return Err(damaged(format!(
                    "`total_entries` is not the {} entries that the pages hold",
                    root.entries
                )));
            }
            (root.iter().cloned().collect(), Some(root))
        };
        let is_btree = root.is_some() || (entries.is_empty() && value_type.btree_algorithm().is_some());
        let summary = stored.check_coverage(pages::coverage(&entries));
        let summary = summary.and_then(|()| root.as_ref().map_or(Ok(()), |root| root.check_shape(index)));
        let flaw = root.as_ref().and_then(|root| root.flaw.clone()).or(summary.err().map(damaged));
        Ok(ScalarTrack { dir, loaded_from: stored.address.hash, value_type, entries, root, is_btree, flaw })
    }

    /// The entries of each pack, in the order of the group's fragments.
    pub fn packs(&self) -> BTreeMap<Hash, Vec<&ScalarEntry>> {
        by_pack(&self.entries)
    }

    pub fn values(&self) -> usize {
        self.entries.iter().map(|entry| &entry.value).collect::<std::collections::BTreeSet<_>>().len()
    }

    pub fn groups(&self) -> Vec<Group> {
        let fragment = |(pack, entries): (Hash, Vec<&ScalarEntry>)| {
            let ends = entries.iter().filter_map(|entry| entry.slice).map(|(offset, len)| offset.saturating_add(len));
            let size = ends.max().unwrap_or(1);
            let span = pages::coverage(entries).unwrap_or(Coverage::EMPTY).span();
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
    pub fn apply(&self, changes: &[Change<ScalarEntry>]) -> (ScalarTrack, Vec<bool>) {
        let mut track = self.clone();
        let applied = changes.iter().map(|change| change.apply(&mut track.entries)).collect();
        (track, applied)
    }

    /// The `object_index` and its coverage. Pages that the store lacks go into `unwritten`.
    ///
    /// A B-tree is always built afresh, because the SDK's appends leave it with many nearly empty pages.
    pub fn encode(&self, unwritten: &mut Vec<NewObject>) -> Parsed<(Value, Option<Coverage>)> {
        let mut entries = self.entries.clone();
        entries.sort();
        if is_planted("index-drops-entry") {
            entries.pop();
        }
        let coverage = pages::coverage(&entries);
        if !self.is_btree || entries.is_empty() {
            return Ok((cbor::list(entries.iter().map(ScalarEntry::to_value)), coverage));
        }
        let root = tree::build(self.value_type, entries)?;
        unwritten.extend(root.unwritten(&self.dir));
        let index = cbor::map([
            ("form", BTREE_FORM.into()),
            ("root", root.hash.into()),
            ("page_count", root.pages.into()),
            ("tree_height", root.height.into()),
            ("total_entries", root.entries.into()),
        ]);
        Ok((index, coverage))
    }
}

pub fn by_pack(entries: &[ScalarEntry]) -> BTreeMap<Hash, Vec<&ScalarEntry>> {
    let mut packs: BTreeMap<Hash, Vec<&ScalarEntry>> = BTreeMap::new();
    for entry in entries {
        packs.entry(entry.pack).or_default().push(entry);
    }
    packs
}

fn parse_btree(index: &Value) -> Parsed<Hash> {
    let form = index.get("form", Cbor::text)?;
    if form != BTREE_FORM {
        return Err(format!("unknown index form {form:?}"));
    }
    index.only_keys(&["form", "root", "page_count", "tree_height", "total_entries"])?;
    index.get("root", Cbor::address)
}
