//! What one object names.
//!
//! A layout that we know is decoded, so that a user's value is never taken for a name. Any other is searched.

use ciborium::Value;
use compactd_storage::Key;

use super::kinds::{self, FieldKind, Role};
use super::scan;
use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::manifest::{Manifest, TRIM_KEY};
use crate::codec::pages::IndexEntry;
use crate::codec::scalar::ScalarEntry;
use crate::codec::spatial::Entry;
use crate::codec::tombstones;

/// The keys of a registry entry that name metadata.
const REGISTERED_OBJECTS: [&str; 3] = ["hot_shard", "text_index", "graph_index"];
/// The keys of a Manifest that name earlier ones. Those are history, which is kept by other rules.
const HISTORY_KEYS: [&str; 3] = ["parents", TRIM_KEY, "compactd.publish_to"];
/// A row of an anchor index is an anchor and a hash, and in a leaf also a position in the named VectorStorage.
const ANCHOR_ROW_LENS: [usize; 2] = [8 + 33, 8 + 33 + 4];
/// How much of a bucket says whether its records are inline.
pub const BUCKET_START_LEN: u64 = 86;

#[derive(Default)]
pub struct Names {
    /// Objects without which the version is damaged, each with its key where that is known.
    pub required: Vec<(Hash, Option<String>)>,
    /// Objects that are certainly named, but whose absence hides nothing.
    pub optional: Vec<Hash>,
    /// Whatever else looks like a hash.
    pub guessed: Vec<Hash>,
    /// Whether the object may name others in a way that a search does not find.
    pub is_incomplete: bool,
}

/// All that an object could name, judging by its key alone.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Below(String),
    RerankVectors,
    Everything,
}

impl Scope {
    pub fn of(key: &Key) -> Scope {
        match (Role::of(key), kinds::field_directory(key)) {
            (Role::AnchorIndex, _) => Scope::RerankVectors,
            (Role::Tombstones, _) => Scope::Below(format!("{}/", tombstones::DIRECTORY)),
            (_, Some(directory)) => Scope::Below(directory.to_owned()),
            (_, None) => Scope::Everything,
        }
    }

    pub fn contains(&self, key: &Key) -> bool {
        match self {
            Scope::Below(prefix) => key.as_str().starts_with(prefix),
            Scope::RerankVectors => kinds::deletable(key) == Some(kinds::VECTORS),
            Scope::Everything => true,
        }
    }
}

impl Names {
    /// The names in the whole of an object, whose hash has been checked.
    pub fn of(role: Role, bytes: &[u8]) -> Names {
        let decoded = match role {
            Role::Manifest => cbor::decode(bytes).and_then(manifest),
            Role::Track(field) => cbor::decode(bytes).and_then(|value| track(field, &value)).map(Names::requiring),
            Role::IndexPage(field) => cbor::decode(bytes).and_then(|value| page(field, &value)).map(Names::requiring),
            Role::Tombstones => cbor::decode(bytes).and_then(tombstone_part).map(Names::requiring),
            Role::AnchorIndex => anchor_index_page(bytes),
            _ => Ok(Names::found_in(bytes)),
        };
        decoded.unwrap_or_else(|_| Names { is_incomplete: true, ..Names::found_in(bytes) })
    }

    /// The metadata below a Track, page or tombstone object that names further objects. Such an object is given with its
    /// directory, which is beside the directory of the one that names it.
    pub fn inner_of(role: Role, bytes: &[u8]) -> Vec<(&'static str, Hash)> {
        let Ok(value) = cbor::decode(bytes) else { return Vec::new() };
        let below =
            |directory, hashes: Parsed<Vec<Hash>>| hashes.into_iter().flatten().map(|hash| (directory, hash)).collect();
        match role {
            Role::Track(_) => {
                let named = |key| value.find("object_index")?.get(key, Cbor::address).ok();
                [("index", "root"), ("track", "base_track")]
                    .into_iter()
                    .filter_map(|(at, key)| Some((at, named(key)?)))
                    .collect()
            }
            Role::IndexPage(field) if value.get("type", Cbor::text) == Ok("internal") => {
                below("index", page(field, &value))
            }
            Role::Tombstones => below(tombstones::DIRECTORY, tombstone_part(value)),
            _ => Vec::new(),
        }
    }

    fn found_in(bytes: &[u8]) -> Names {
        Names { guessed: scan::hashes_in(bytes).collect(), ..Names::default() }
    }

    fn requiring(hashes: Vec<Hash>) -> Names {
        Names { required: hashes.into_iter().map(|hash| (hash, None)).collect(), ..Names::default() }
    }
}

/// Whether a bucket holds its records itself. Then it names only its spatial index and compressor, which always stay.
pub fn is_inline_bucket(start: &[u8]) -> bool {
    start.starts_with(b"VBUU\0\0\0\x01") && start.get(BUCKET_START_LEN as usize - 1) == Some(&0)
}

fn manifest(mut value: Value) -> Parsed<Names> {
    value.get_each("parents", Cbor::address)?;
    let mut names = Names::default();
    // A form of the Track list that we do not know stays in `value`, and is searched with the rest.
    if let Ok(manifest) = Manifest::parse(value.clone()) {
        for node in manifest.tracks.all_nodes() {
            let key = node.dir().ok().map(|dir| dir.object("track", node.key.address).key.to_string());
            names.required.push((node.key.address, key));
        }
        if let Ok(Some(head)) = tombstones::head(&manifest) {
            names.required.push((head, Some(format!("{}/{head}", tombstones::DIRECTORY))));
        }
        let entries = manifest.registry.as_map().into_iter().flatten().map(|(_, entry)| entry);
        let registered = entries.flat_map(|entry| REGISTERED_OBJECTS.iter().filter_map(move |key| entry.find(key)));
        let registered = registered.chain(manifest.registry.find("dreamdb.entity_keys"));
        names.optional.extend(registered.filter_map(|hash| hash.address().ok()));
        if let Some(tracks) = value.find_mut("tracks") {
            for decoded in ["active", "lineage", "edges"] {
                tracks.remove(decoded);
            }
        }
    }
    for key in HISTORY_KEYS {
        value.remove(key);
    }
    names.guessed.extend(scan::hashes_in(&cbor::encode_as_is(&value)));
    Ok(names)
}

/// An entry of an index, as far as it names objects.
trait NamingEntry: IndexEntry {
    fn named(&self) -> Vec<Hash>;

    fn named_inline(index: &[Value]) -> Parsed<Vec<Hash>> {
        let entries = index.iter().map(Self::parse).collect::<Parsed<Vec<_>>>()?;
        Ok(entries.iter().flat_map(Self::named).collect())
    }

    fn named_in_page(page: &Value) -> Parsed<Vec<Hash>> {
        match page.get("type", Cbor::text)? {
            "leaf" => Ok(Self::parse_leaf(page)?.iter().flat_map(Self::named).collect()),
            "internal" => Self::parse_internal(page),
            other => Err(format!("unknown type of page {other:?}")),
        }
    }
}

impl NamingEntry for Entry {
    fn named(&self) -> Vec<Hash> {
        std::iter::once(self.bucket).chain(self.vectors).collect()
    }
}

impl NamingEntry for ScalarEntry {
    fn named(&self) -> Vec<Hash> {
        vec![self.pack]
    }
}

fn track(field: FieldKind, track: &Value) -> Parsed<Vec<Hash>> {
    track.only_keys(&["coverage", "modality", "timeline", "object_index"])?;
    let index = track.get("object_index", Ok)?;
    if let Some(entries) = index.as_array() {
        return match field {
            FieldKind::Spatial => Entry::named_inline(entries),
            FieldKind::Scalar => ScalarEntry::named_inline(entries),
            FieldKind::Graph => entries.iter().map(graph_page).collect(),
        };
    }
    match index.get("form", Cbor::text)? {
        "paged" | "scalar-btree-v1" => {
            index.only_keys(&[
                "form",
                "root",
                "fanout",
                "page_count",
                "total_items",
                "total_entries",
                "tree_height",
            ])?;
            Ok(vec![index.get("root", Cbor::address)?])
        }
        "hot-overlay-v1" => {
            index.only_keys(&["form", "hot_shard", "base_track"])?;
            Ok(vec![index.get("hot_shard", Cbor::address)?, index.get("base_track", Cbor::address)?])
        }
        other => Err(format!("unknown form of index {other:?}")),
    }
}

fn graph_page(entry: &Value) -> Parsed<Hash> {
    match entry.items()? {
        [page] => page.address(),
        _ => Err("an entry is not one page".to_owned()),
    }
}

fn page(field: FieldKind, page: &Value) -> Parsed<Vec<Hash>> {
    match field {
        FieldKind::Spatial => Entry::named_in_page(page),
        FieldKind::Scalar => ScalarEntry::named_in_page(page),
        FieldKind::Graph => Err("a graph has no index pages".to_owned()),
    }
}

fn tombstone_part(mut part: Value) -> Parsed<Vec<Hash>> {
    part.only_keys(&["kind", "root", "parents", "timeline", "issued_at", "level", "entries", "children", "anchors"])?;
    tombstones::parse_part(part.clone())?;
    for without_names in ["timeline", "entries", "anchors"] {
        part.remove(without_names);
    }
    let mut named = Vec::new();
    cbor::collect_hashes(&part, &mut named);
    Ok(named)
}

/// A big-endian count, then that many rows.
fn anchor_index_page(bytes: &[u8]) -> Parsed<Names> {
    let (count, rows) = bytes.split_first_chunk().ok_or("the page has no count")?;
    let count = u32::from_be_bytes(*count) as usize;
    let fits = |row_len: &usize| count.checked_mul(*row_len) == Some(rows.len());
    let row_len = ANCHOR_ROW_LENS.into_iter().find(fits).ok_or("the page's length does not fit its count")?;
    let hashes = rows.chunks_exact(row_len).map(|row| Hash::from_bytes(&row[8..8 + 33]).ok_or("a row has no hash"));
    Ok(Names { optional: hashes.collect::<Result<_, _>>()?, ..Names::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalar_track(index: Value) -> Names {
        Names::of(Role::Track(FieldKind::Scalar), &cbor::encode(cbor::map([("object_index", index)])))
    }

    #[test]
    fn a_scalar_value_that_looks_like_a_hash_names_nothing() {
        let (value, pack) = (Hash::of(b"value"), Hash::of(b"pack"));
        let names = scalar_track(cbor::list([Value::Array(vec![value.into(), 0.into(), 1.into(), pack.into()])]));
        assert_eq!(names.required, [(pack, None)]);
        assert!(names.guessed.is_empty() && !names.is_incomplete);
    }

    #[test]
    fn an_unknown_layout_requires_nothing_and_may_name_anything() {
        let root = Hash::of(b"root");
        let names = scalar_track(cbor::map([("form", "novel".into()), ("root", root.into())]));
        assert!(names.required.is_empty() && names.guessed.contains(&root) && names.is_incomplete);
    }

    #[test]
    fn both_kinds_of_anchor_index_page_are_decoded() {
        let named = Hash::of(b"named");
        for position in [&[][..], &[0, 0, 0, 7]] {
            let page = [&[0, 0, 0, 1][..], &[0; 8], &named.to_bytes(), position].concat();
            assert_eq!(Names::of(Role::AnchorIndex, &page).optional, [named]);
            assert!(Names::of(Role::AnchorIndex, &page[1..]).is_incomplete);
        }
    }
}
