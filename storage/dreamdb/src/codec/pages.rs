//! Trees of index pages, which spatial and scalar Tracks both use. Versions share their unchanged pages, in the
//! store and in memory.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ciborium::Value;
use compactd_storage::{Error, Result, RowCount, Store};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::limits;
use crate::codec::objects::{Coverage, NewObject, TrackDir};

/// An entry with the compact form in which a leaf holds it.
pub trait Packable: Sized {
    type List: Default + Send + Sync;

    /// Afterwards `entries` share what they can with the list, since a page keeps two of them.
    fn pack(entries: &mut [Self]) -> Self::List;
}

pub trait IndexEntry: Packable + Clone + Ord + Send + Sync {
    /// Equal for equal entries, and as good as never otherwise.
    fn fingerprint(&self) -> u64;

    fn range(&self) -> Coverage;

    /// Reads an entry as an inline index has it.
    fn parse(entry: &Value) -> Parsed<Self>;

    fn to_value(&self) -> Value;

    fn parse_leaf(page: &Value) -> Parsed<Vec<Self>>;

    /// The hashes of an internal page's children.
    fn parse_internal(page: &Value) -> Parsed<Vec<Hash>>;

    /// Whether the stored `page` is in order, and says of itself and its children what `body` shows.
    fn check_page(page: &Value, body: &Body<Self>, modality: &str) -> Parsed<()>;
}

/// A count that two lists of entries share only if they hold the same ones, in whatever order.
pub fn count_entries<'a, E: IndexEntry + 'a>(entries: impl Iterator<Item = &'a E>) -> RowCount {
    let mut count = RowCount::default();
    for entry in entries {
        count.add_row(entry.fingerprint());
    }
    count
}

pub fn coverage<'a, E: IndexEntry + 'a>(entries: impl IntoIterator<Item = &'a E>) -> Option<Coverage> {
    entries.into_iter().map(E::range).reduce(Coverage::join)
}

/// What is kept of the leaves that are read.
#[derive(Clone, Copy, PartialEq)]
pub enum Retain {
    Entries,
    /// They are checked and counted, and then seem to be empty. This is only for proving a new index, which would
    /// otherwise be in memory once more.
    Counts,
}

/// The content of a page that is being read or made.
pub enum Body<E: IndexEntry> {
    Leaf(Vec<E>),
    Internal(Vec<Arc<Page<E>>>),
}

/// Never empty.
pub struct Page<E: IndexEntry> {
    pub hash: Hash,
    /// One of these two is empty.
    pub list: E::List,
    pub children: Vec<Arc<Page<E>>>,
    pub first: E,
    pub last: E,
    pub coverage: Coverage,
    /// These three count the page and everything below it.
    pub entries: RowCount,
    pub pages: u64,
    pub height: u32,
    /// The first thing that is wrong with this stored page or one below it.
    pub flaw: Option<Error>,
    /// The encoded page, if it was made here and is not in the store yet.
    unwritten: Option<Vec<u8>>,
}

impl<E: IndexEntry> Page<E> {
    fn new(hash: Hash, mut body: Body<E>, retain: Retain) -> Page<E> {
        let list = match &mut body {
            Body::Leaf(entries) if retain == Retain::Entries => E::pack(entries),
            _ => E::List::default(),
        };
        let (outline, coverage, height) = (body.outline(), body.coverage(), body.height());
        let (first, last) = (outline[0].clone(), outline[outline.len() - 1].clone());
        let (children, mut entries) = match body {
            Body::Leaf(entries) => (Vec::new(), count_entries(entries.iter())),
            Body::Internal(children) => (children, RowCount::default()),
        };
        let mut pages = 1u64;
        for child in &children {
            entries += child.entries;
            pages = pages.saturating_add(child.pages);
        }
        Page { hash, list, children, first, last, coverage, entries, pages, height, flaw: None, unwritten: None }
    }

    pub fn create(body: Body<E>, page: Value) -> Arc<Page<E>> {
        let bytes = cbor::encode(page);
        let page = Page::new(Hash::of(&bytes), body, Retain::Entries);
        Arc::new(Page { unwritten: Some(bytes), ..page })
    }

    /// A page that was read from the store as `stored`.
    fn checked(dir: &TrackDir, hash: Hash, body: Body<E>, stored: &Value, retain: Retain) -> Arc<Page<E>> {
        let content_flaw = E::check_page(stored, &body, dir.modality()).err();
        let page = Page::new(hash, body, retain);
        let own_flaw = if page.children.iter().any(|child| child.height + 1 != page.height) {
            Some("the page's children are not of one height".to_owned())
        } else {
            content_flaw
        };
        let flaw_below = page.children.iter().find_map(|child| child.flaw.clone());
        let flaw = flaw_below.or(own_flaw.map(|cause| dir.object("index", hash).damaged(cause)));
        Arc::new(Page { flaw, ..page })
    }

    /// Whether a Track's `object_index` describes the tree at this root.
    pub fn check_shape(&self, index: &Value) -> Parsed<()> {
        for (key, actual) in [("page_count", self.pages), ("tree_height", self.height.into())] {
            if index.get(key, Cbor::uint)? != actual {
                return Err(format!("`{key}` is not the {actual} that the pages make"));
            }
        }
        Ok(())
    }

    /// This page and all below it, parents first and leaves in order.
    pub fn walk(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Page<E>>> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let page = pending.pop()?;
            pending.extend(page.children.iter().rev());
            Some(page)
        })
    }

    pub fn stored(self: &Arc<Self>) -> Vec<Hash> {
        self.walk().filter(|page| page.unwritten.is_none()).map(|page| page.hash).collect()
    }

    pub fn unwritten(self: &Arc<Self>, dir: &TrackDir) -> impl Iterator<Item = NewObject> {
        self.walk().filter_map(|page| {
            Some(NewObject { bytes: page.unwritten.clone()?, address: dir.object("index", page.hash) })
        })
    }
}

impl<E: IndexEntry> Body<E> {
    /// 1 for a leaf.
    pub fn height(&self) -> u32 {
        match self {
            Body::Leaf(_) => 1,
            Body::Internal(children) => 1 + children.iter().map(|child| child.height).max().unwrap_or(0),
        }
    }

    /// The entries that have to be in order: all of a leaf's, or the first and the last of each child.
    pub fn outline(&self) -> Vec<&E> {
        match self {
            Body::Leaf(entries) => entries.iter().collect(),
            Body::Internal(children) => children.iter().flat_map(|child| [&child.first, &child.last]).collect(),
        }
    }

    pub fn coverage(&self) -> Coverage {
        match self {
            Body::Leaf(entries) => coverage(entries),
            Body::Internal(children) => children.iter().map(|child| child.coverage).reduce(Coverage::join),
        }
        .unwrap_or(Coverage::EMPTY)
    }
}

pub enum Stored<E> {
    Leaf(Vec<E>),
    Internal(Vec<Hash>),
}

pub fn parse_page<E: IndexEntry>(page: &Value) -> Parsed<Stored<E>> {
    if page.get("entries", Cbor::items)?.is_empty() {
        return Err("the index page is empty".to_owned());
    }
    match page.get("type", Cbor::text)? {
        "leaf" => E::parse_leaf(page).map(Stored::Leaf),
        "internal" => E::parse_internal(page).map(Stored::Internal),
        other => Err(format!("unknown page type {other:?}")),
    }
}

/// Loads the tree at `root`, reading only the pages that `previous` does not have.
pub async fn load<E: IndexEntry>(
    store: &Store,
    dir: &TrackDir,
    root: Hash,
    previous: Option<&Arc<Page<E>>>,
    retain: Retain,
) -> Result<Arc<Page<E>>> {
    let stored_before = previous.into_iter().flat_map(Page::walk).filter(|page| page.unwritten.is_none());
    let built = stored_before.map(|page| (page.hash, page.clone())).collect();
    let mut loader = Loader { store, dir, root, retain, built };
    loader.load(BTreeSet::from([root]), 1).await?;
    let page = loader.built[&root].clone();
    if page.entries.rows.max(page.pages) > limits::INDEX_ENTRIES {
        return Err(loader.refuse(format!("the index has more entries than the limit of {}", limits::INDEX_ENTRIES)));
    }
    Ok(page)
}

/// An internal page stays decoded until all below it is loaded, so a level is taken in batches of this many pages.
const LOAD_BATCH: usize = 256;

struct Loader<'a, E: IndexEntry> {
    store: &'a Store,
    dir: &'a TrackDir,
    root: Hash,
    retain: Retain,
    /// A page cannot contain its own hash, so there are no cycles; but one page can be named many times.
    built: HashMap<Hash, Arc<Page<E>>>,
}

impl<E: IndexEntry> Loader<'_, E> {
    fn refuse(&self, cause: String) -> Error {
        self.dir.object("index", self.root).damaged(cause)
    }

    fn check_depth(&self, depth: u32) -> Result<()> {
        if depth > limits::INDEX_HEIGHT {
            return Err(self.refuse(format!("the index is deeper than the limit of {} pages", limits::INDEX_HEIGHT)));
        }
        Ok(())
    }

    /// Builds each of `pages`, with all that is below it.
    fn load(&mut self, pages: BTreeSet<Hash>, depth: u32) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut batch = Vec::new();
            for hash in pages {
                if !self.built.contains_key(&hash) {
                    batch.push(hash);
                }
                if batch.len() == LOAD_BATCH {
                    self.load_batch(std::mem::take(&mut batch), depth).await?;
                }
            }
            if batch.is_empty() { Ok(()) } else { self.load_batch(batch, depth).await }
        })
    }

    async fn load_batch(&mut self, batch: Vec<Hash>, depth: u32) -> Result<()> {
        self.check_depth(depth)?;
        let (store, dir) = (self.store, self.dir);
        let fetch = |hash: Hash| async move {
            let parse = |stored: Value| Ok((hash, parse_page::<E>(&stored)?, stored));
            dir.object("index", hash).load(store, parse).await
        };
        let (mut internal, mut below) = (Vec::new(), BTreeSet::<Hash>::new());
        let mut fetched = stream::iter(batch).map(fetch).buffered(store.read_overlap());
        while let Some((hash, page, stored)) = fetched.try_next().await? {
            match page {
                Stored::Leaf(entries) => {
                    self.built.insert(hash, Page::checked(dir, hash, Body::Leaf(entries), &stored, self.retain));
                }
                Stored::Internal(children) => {
                    below.extend(&children);
                    internal.push((hash, children, stored));
                }
            }
        }
        self.load(below, depth + 1).await?;
        for (hash, children, stored) in internal {
            let children = children.iter().map(|child| self.built[child].clone()).collect();
            let page = Page::checked(dir, hash, Body::Internal(children), &stored, self.retain);
            // Pages that were built before make it deeper than the way to them shows.
            self.check_depth(page.height)?;
            self.built.insert(hash, page);
        }
        Ok(())
    }
}

/// The length of the header of a CBOR array that fits into a page.
pub fn array_header_len(items: usize) -> usize {
    match items {
        0..24 => 1,
        24..0x100 => 2,
        0x100..0x1_0000 => 3,
        _ => 5,
    }
}

/// Cuts `items` into the fewest runs of at most `most`, as even as they can be, larger ones first.
pub fn split_evenly<T>(items: Vec<T>, most: usize) -> Vec<Vec<T>> {
    let (len, runs) = (items.len(), items.len().div_ceil(most));
    let mut items = items.into_iter();
    (0..runs).map(|run| items.by_ref().take(len / runs + usize::from(run < len % runs)).collect()).collect()
}
