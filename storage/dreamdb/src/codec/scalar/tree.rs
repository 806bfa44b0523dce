//! The bulk build of a scalar B-tree, page for page as the SDK does it.

use ciborium::Value;
use compactd_storage::is_planted;

use super::entry::{ScalarType, text_key};
use super::list::EntryRef;
use crate::codec::cbor::{self, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::{NewObject, TrackDir};
use crate::codec::pages::array_header_len;

const PAGE_BYTES: usize = 65_536;
const MAX_LEAF_ENTRIES: usize = 4096;
const MAX_CHILDREN: usize = 256;

pub struct Root {
    pub hash: Hash,
    pub pages: u64,
    pub height: u64,
}

/// Something that goes into a page, with the first and the last entry at or below it.
struct Item<'a> {
    value: Value,
    first: EntryRef<'a>,
    last: EntryRef<'a>,
}

/// Its pages go into `unwritten`.
pub fn build<'a>(
    dir: &TrackDir,
    value_type: ScalarType,
    entries: impl Iterator<Item = EntryRef<'a>>,
    unwritten: &mut Vec<NewObject>,
) -> Parsed<Root> {
    let algorithm = value_type.btree_algorithm().ok_or("this type of field has no B-tree")?;
    let mut entries = sorted(value_type, entries)?;
    if is_planted("btree-swaps-entries") && entries.len() > 1 {
        entries.swap(0, 1);
    }
    let pages_before = unwritten.len();
    let leaf_entries =
        entries.into_iter().map(|(_, entry)| Item { value: entry.get().to_cbor(), first: entry, last: entry });
    let (mut pages, mut height) = (fill_pages(dir, algorithm, 0, leaf_entries, unwritten), 1);
    while pages.len() > 1 {
        let mut children = Vec::new();
        for (hash, first, last) in pages {
            let keys = (value_type.sort_key(first.value())?, value_type.sort_key(last.value())?);
            children.push(Item { value: Value::Array(vec![keys.0.into(), keys.1.into(), hash.into()]), first, last });
        }
        pages = fill_pages(dir, algorithm, height, children.into_iter(), unwritten);
        height += 1;
    }
    let (hash, ..) = pages.pop().ok_or("a B-tree needs an entry")?;
    Ok(Root { hash, pages: (unwritten.len() - pages_before) as u64, height })
}

/// Each entry after the first eight bytes of its sort key, which is all of a number's. The entries' own order breaks
/// ties between sort keys, as in the SDK.
fn sorted<'a>(value_type: ScalarType, entries: impl Iterator<Item = EntryRef<'a>>) -> Parsed<Vec<(u64, EntryRef<'a>)>> {
    let mut keyed = Vec::new();
    for entry in entries {
        let mut key = value_type.sort_key(entry.value())?;
        key.resize(8, 0);
        keyed.push((key.into_iter().fold(0, |start, byte| start << 8 | u64::from(byte)), entry));
    }
    let whole_key = |entry: &EntryRef<'a>| (value_type == ScalarType::String).then(|| text_key(entry.value()));
    keyed.sort_unstable_by(|(left_start, left), (right_start, right)| {
        let by_key = left_start.cmp(right_start).then_with(|| whole_key(left).cmp(&whole_key(right)));
        by_key.then_with(|| left.get().cmp(&right.get()))
    });
    Ok(keyed)
}

/// Fills the pages of one level greedily. Returns each with its first and its last entry.
fn fill_pages<'a>(
    dir: &TrackDir,
    algorithm: &str,
    level: u64,
    items: impl Iterator<Item = Item<'a>>,
    unwritten: &mut Vec<NewObject>,
) -> Vec<(Hash, EntryRef<'a>, EntryRef<'a>)> {
    // A parent takes at least two children, however long their keys, or the tree would never end.
    let (kind, fewest, most) = if level == 0 { ("leaf", 1, MAX_LEAF_ENTRIES) } else { ("internal", 2, MAX_CHILDREN) };
    let encode_page = |entries: Vec<Value>| {
        cbor::encode(cbor::map([
            ("type", kind.into()),
            ("level", level.into()),
            ("entries", entries.into()),
            ("algorithm", algorithm.into()),
        ]))
    };
    let frame_len = encode_page(Vec::new()).len() - array_header_len(0);
    let mut items = items.map(|item| (cbor::encode_as_is(&item.value).len(), item)).peekable();
    let mut pages = Vec::new();
    while let Some(first) = items.peek().map(|(_, item)| item.first) {
        let (mut values, mut last, mut len) = (Vec::new(), first, frame_len);
        while let Some((item_len, item)) = items.next_if(|(item_len, _)| {
            let count = values.len() + 1;
            count <= fewest || (count <= most && len + item_len + array_header_len(count) <= PAGE_BYTES)
        }) {
            len += item_len;
            values.push(item.value);
            last = item.last;
        }
        // All pages are held until the commit has landed, so none keeps room to spare.
        let page = NewObject::new(format_args!("{dir}/index"), encode_page(values).as_slice().to_vec());
        pages.push((page.address.hash, first, last));
        unwritten.push(page);
    }
    pages
}
