//! Bucketed embedding fields: a Track of entries, each naming a bucket of one cell.

mod entry;
mod groups;
mod layout;
mod list;
mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

use ciborium::Value;
use compactd_storage::{Error, Result, RowCount, Store, is_planted};

use self::list::EntryList;
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::objects::{Coverage, NewObject, StoredTrack, TrackDir};
use crate::codec::pages::{self, IndexEntry, Page, Retain};

pub use entry::{Cell, Entry};
pub use layout::{Layout, Modality};

#[derive(Clone)]
pub struct SpatialTrack {
    pub dir: TrackDir,
    pub layout: Layout,
    index: Index,
    /// What is wrong with the stored Track although its entries can be read. A merge mends it.
    pub flaw: Option<Error>,
}

/// Either way the entries are in order of cell and start.
#[derive(Clone)]
enum Index {
    Inline(Arc<EntryList>),
    Paged { root: Arc<Page<Entry>>, fanout: u64 },
}

impl Index {
    fn inline(mut entries: Vec<Entry>) -> Index {
        sort(&mut entries);
        Index::Inline(Arc::new(EntryList::pack(&entries)))
    }
}

fn coverage(list: &EntryList) -> Option<Coverage> {
    list.iter().map(|entry| entry.range).reduce(Coverage::join)
}

fn sort(entries: &mut [Entry]) {
    entries.sort_by_key(|entry| (entry.cell, entry.range.start));
}

impl SpatialTrack {
    pub async fn load(
        store: &Store,
        dir: TrackDir,
        layout: Layout,
        track: &StoredTrack,
        previous: Option<&SpatialTrack>,
        retain: Retain,
    ) -> Result<SpatialTrack> {
        let (stored, damaged) = (&track.index, |cause| track.address.damaged(cause));
        let index = if let Some(entries) = stored.as_array() {
            Index::inline(entries.iter().map(Entry::parse).collect::<Parsed<_>>().map_err(damaged)?)
        } else {
            let (root, fanout) = parse_paged(stored).map_err(damaged)?;
            let root = pages::load(store, &dir, root, previous.and_then(SpatialTrack::root), retain).await?;
            // A merge carries most pages over, so it would not mend this.
            if let Some(flaw) = &root.flaw {
                return Err(flaw.clone());
            }
            if stored.get("total_items", Cbor::uint) != Ok(root.entries.rows) {
                return Err(damaged(format!(
                    "`total_items` is not the {} entries that the pages hold",
                    root.entries.rows
                )));
            }
            Index::Paged { root, fanout }
        };
        let summary = match &index {
            Index::Inline(list) => track.check_coverage(coverage(list)),
            Index::Paged { root, fanout } if tree::widest(root) > *fanout => {
                Err(format!("a page has more children than the `fanout` of {fanout}"))
            }
            Index::Paged { root, .. } => root.check_shape(stored).and(track.check_coverage(Some(root.coverage))),
        };
        Ok(SpatialTrack { dir, layout, index, flaw: summary.err().map(damaged) })
    }

    /// A Track without entries, for buckets of the same field that are to name `spatial_index`.
    pub fn under_index(&self, spatial_index: Option<Hash>) -> SpatialTrack {
        let layout = self.layout.under_index(spatial_index);
        SpatialTrack { dir: self.dir.clone(), layout, index: Index::inline(Vec::new()), flaw: None }
    }

    pub fn root(&self) -> Option<&Arc<Page<Entry>>> {
        match &self.index {
            Index::Inline(_) => None,
            Index::Paged { root, .. } => Some(root),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> + Send {
        let lists: Vec<&EntryList> = match &self.index {
            Index::Inline(list) => vec![list],
            Index::Paged { root, .. } => root.walk().map(|page| &page.list).collect(),
        };
        lists.into_iter().flat_map(EntryList::iter)
    }

    /// A count that two Tracks share only if they hold the same entries.
    pub fn count(&self) -> RowCount {
        if let Some(root) = self.root() {
            return root.entries;
        }
        let mut count = RowCount::default();
        self.entries().for_each(|entry| count.add_row(entry.fingerprint()));
        count
    }

    /// The cells that have entries, in order.
    pub fn cells(&self) -> impl Iterator<Item = Cell> + Send {
        let mut previous = None;
        self.entries().map(|entry| entry.cell).filter(move |&cell| previous.replace(cell) != Some(cell))
    }

    /// A cell's entries, in the order of its group's fragments.
    pub fn cell(&self, cell: Cell) -> Vec<Entry> {
        let mut found = Vec::new();
        match &self.index {
            Index::Inline(list) => found.extend(list.of_cell(cell)),
            Index::Paged { root, .. } => tree::find_cell(root, cell, &mut found),
        }
        found
    }

    /// The Track after each change whose inputs it still has, and which those were.
    pub fn apply(&self, changes: &[Change<Entry>]) -> (SpatialTrack, Vec<bool>) {
        let mut cells: BTreeMap<Cell, Vec<Entry>> = BTreeMap::new();
        let mut apply = |change: &Change<Entry>| {
            let mut parts: BTreeMap<Cell, Change<Entry>> = BTreeMap::new();
            let empty = || Change { remove: Vec::new(), add: Vec::new() };
            change.remove.iter().for_each(|&entry| parts.entry(entry.cell).or_insert_with(empty).remove.push(entry));
            change.add.iter().for_each(|&entry| parts.entry(entry.cell).or_insert_with(empty).add.push(entry));
            let revise = |(cell, part): (Cell, Change<Entry>)| {
                let mut entries = cells.get(&cell).cloned().unwrap_or_else(|| self.cell(cell));
                part.apply(&mut entries).then_some((cell, entries))
            };
            let revised: Option<Vec<_>> = parts.into_iter().map(revise).collect();
            revised.map(|revised| cells.extend(revised)).is_some()
        };
        let applied = changes.iter().map(&mut apply).collect();
        cells.values_mut().for_each(|entries| sort(entries));

        let index = match &self.index {
            Index::Inline(list) => {
                let untouched = list.iter().filter(|entry| !cells.contains_key(&entry.cell));
                Index::inline(untouched.chain(cells.values().flatten().copied()).collect())
            }
            Index::Paged { root, fanout } => match tree::replace_cells(self.dir.modality(), root, &cells) {
                Some(root) => Index::Paged { fanout: tree::widest(&root).max(*fanout), root },
                None => Index::inline(Vec::new()),
            },
        };
        (SpatialTrack { dir: self.dir.clone(), layout: self.layout, index, flaw: None }, applied)
    }

    /// The `object_index` and its coverage. Pages that the store lacks go into `unwritten`.
    ///
    /// An inline index stays inline at any length. Every SDK takes that, and those before 0.0.15 cannot append to
    /// pages; a later one pages it at its next append.
    pub fn encode(&self, unwritten: &mut Vec<NewObject>) -> (Value, Option<Coverage>) {
        let (root, fanout) = match &self.index {
            Index::Paged { root, fanout } => (root, *fanout),
            Index::Inline(list) => {
                let written = list.iter().skip(usize::from(is_planted("index-drops-entry")));
                return (cbor::list(written.map(|entry| entry.to_value())), coverage(list));
            }
        };
        unwritten.extend(root.unwritten(&self.dir));
        let index = cbor::map([
            ("form", "paged".into()),
            ("root", root.hash.into()),
            ("fanout", fanout.into()),
            ("page_count", root.pages.into()),
            ("total_items", root.entries.rows.into()),
            ("tree_height", root.height.into()),
        ]);
        (index, Some(root.coverage))
    }
}

fn parse_paged(index: &Value) -> Parsed<(Hash, u64)> {
    let form = index.get("form", Cbor::text)?;
    if form != "paged" {
        return Err(format!("unknown index form {form:?}"));
    }
    index.only_keys(&["form", "root", "fanout", "page_count", "total_items", "tree_height"])?;
    Ok((index.get("root", Cbor::address)?, index.get("fanout", Cbor::uint)?))
}
