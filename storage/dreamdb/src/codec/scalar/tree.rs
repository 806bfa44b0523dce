//! The bulk build of a scalar B-tree, page for page as the SDK does it.

use std::sync::Arc;

use ciborium::Value;
use compactd_storage::is_planted;

use super::entry::{ScalarEntry, ScalarType};
use crate::codec::cbor::{self, Parsed};
use crate::codec::pages::{Body, IndexEntry, Page, array_header_len};

const PAGE_BYTES: usize = 65_536;
const MAX_LEAF_ENTRIES: usize = 4096;
const MAX_CHILDREN: usize = 256;

type Tree = Arc<Page<ScalarEntry>>;

/// `entries` are in their own order, which breaks ties between sort keys as the SDK does.
pub fn build(value_type: ScalarType, entries: Vec<ScalarEntry>) -> Parsed<Tree> {
    let algorithm = value_type.btree_algorithm().ok_or("this type of field has no B-tree")?;
    let keyed = entries.into_iter().map(|entry| Ok((value_type.sort_key(&entry.value)?, entry)));
    let mut keyed: Vec<_> = keyed.collect::<Parsed<_>>()?;
    keyed.sort_by(|left, right| left.0.cmp(&right.0));
    if is_planted("btree-swaps-entries") && keyed.len() > 1 {
        keyed.swap(0, 1);
    }

    let leaf_entries = keyed.into_iter().map(|(_, entry)| (entry.to_value(), entry));
    let mut pages = fill_pages(algorithm, 0, leaf_entries, Body::Leaf);
    for level in 1.. {
        if pages.len() <= 1 {
            break;
        }
        let child = |page: Tree| {
            let (first, last) = (value_type.sort_key(&page.first().value)?, value_type.sort_key(&page.last().value)?);
            Ok((Value::Array(vec![first.into(), last.into(), page.hash.into()]), page))
        };
        let children: Vec<_> = pages.into_iter().map(child).collect::<Parsed<_>>()?;
        pages = fill_pages(algorithm, level, children.into_iter(), Body::Internal);
    }
    pages.pop().ok_or_else(|| "a B-tree needs an entry".to_owned())
}

/// Fills the pages of one level greedily.
fn fill_pages<T>(
    algorithm: &str,
    level: u64,
    items: impl Iterator<Item = (Value, T)>,
    body: fn(Vec<T>) -> Body<ScalarEntry>,
) -> Vec<Tree> {
    // A parent takes at least two children, however long their keys, or the tree would never end.
    let (kind, fewest, most) = if level == 0 { ("leaf", 1, MAX_LEAF_ENTRIES) } else { ("internal", 2, MAX_CHILDREN) };
    let page_value = |entries: Vec<Value>| {
        cbor::map([
            ("type", kind.into()),
            ("level", level.into()),
            ("entries", entries.into()),
            ("algorithm", algorithm.into()),
        ])
    };
    let frame_len = cbor::encode(page_value(Vec::new())).len() - array_header_len(0);
    let mut items = items.map(|(value, item)| (cbor::encode_as_is(&value).len(), value, item)).peekable();
    let mut pages = Vec::new();
    while items.peek().is_some() {
        let (mut values, mut members, mut len) = (Vec::new(), Vec::new(), frame_len);
        while let Some((item_len, value, item)) = items.next_if(|(item_len, ..)| {
            let count = values.len() + 1;
            count <= fewest || (count <= most && len + item_len + array_header_len(count) <= PAGE_BYTES)
        }) {
            len += item_len;
            values.push(value);
            members.push(item);
        }
        pages.push(Page::create(body(members), page_value(values)));
    }
    pages
}
