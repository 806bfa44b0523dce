//! What an object's key says about it: whether it may be deleted, and how it can name others.

use compactd_storage::Key;

use crate::codec::hash::Hash;
use crate::codec::scalar::ScalarType;
use crate::codec::spatial::{Cell, Modality};
use crate::codec::{graph, tombstones};

/// Where each deleting run leaves its note.
pub const NOTES: &str = "compactd/gc/";
pub const VECTORS: &str = "vectors";
/// What names an object goes before that object.
pub const DELETION_ORDER: [&str; 10] =
    ["manifest", "track", "index", "tombstones", "hot-shard", "bucket", VECTORS, "pack", "graph-page", "outboard"];

/// The starts of the modalities whose items are the user's own bytes.
const MEDIA: [&str; 5] = ["image.", "audio.", "video.", "array.", "ai.dreamlake.media.video_item."];

/// The kinds of field whose Tracks we decode, and whose objects may therefore be deleted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FieldKind {
    Spatial,
    Scalar,
    Graph,
}

impl FieldKind {
    fn of(modality: &str) -> Option<FieldKind> {
        if Modality::parse(modality).is_some() {
            Some(FieldKind::Spatial)
        } else if ScalarType::of_modality(modality).is_some() {
            Some(FieldKind::Scalar)
        } else {
            graph::is_fresh_graph(modality).then_some(FieldKind::Graph)
        }
    }
}

/// How an object can name others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Manifest,
    Track(FieldKind),
    IndexPage(FieldKind),
    Tombstones,
    Bucket,
    /// A page under `pkindex/`. Only the application knows the root of such an index.
    AnchorIndex,
    /// Other metadata of the SDK, which is searched for hashes.
    Metadata,
    /// Data and models, which name nothing that may be deleted.
    Leaf,
    Outboard,
    /// Nothing that the SDK is known to write, so nothing is known of what refers to it either.
    Unknown,
}

impl Role {
    pub fn of(key: &Key) -> Role {
        match key.as_str().split('/').collect::<Vec<_>>()[..] {
            ["compactd", ..] => Role::Leaf,
            ["manifests", _] => Role::Manifest,
            [tombstones::DIRECTORY, _] => Role::Tombstones,
            ["pkindex", _] => Role::AnchorIndex,
            ["bao-outboard", _] => Role::Outboard,
            ["graph-index" | "entity-key-index" | "geometry-item", _] => Role::Metadata,
            ["genesis" | "spatial-index" | "vector-compressor" | "scalar-index" | "geometry-data", _] => Role::Leaf,
            // A constant.
            [timeline, _, _] if Hash::from_text(timeline).is_some() => Role::Leaf,
            [timeline, modality, directory, _] if Hash::from_text(timeline).is_some() => {
                Role::in_field(modality, directory)
            }
            _ => Role::Unknown,
        }
    }

    fn in_field(modality: &str, directory: &str) -> Role {
        let is_embedding = modality.starts_with("embedding.");
        let is_media = MEDIA.iter().any(|start| modality.starts_with(start));
        let is_time_slot = directory.len() == 16 && directory.bytes().all(|digit| digit.is_ascii_hexdigit());
        match (directory, FieldKind::of(modality)) {
            ("track", Some(field)) => Role::Track(field),
            ("index", Some(field)) => Role::IndexPage(field),
            ("track" | "index" | "hot-shard" | "items" | "video-item" | "text-index", _) => Role::Metadata,
            ("bucket", Some(FieldKind::Scalar)) => Role::Leaf,
            ("vectors" | "graph-page", _) if is_embedding => Role::Leaf,
            _ if is_embedding && Cell::parse(directory).is_ok() => Role::Bucket,
            _ if is_media && (is_time_slot || directory == "init") => Role::Leaf,
            _ => Role::Unknown,
        }
    }
}

/// Whether a directory at the top of a store may hold something that keeps other objects alive.
pub fn is_own_directory(name: &str) -> bool {
    const NAMES: [&str; 9] = [
        "refs",
        "federation-refs",
        "manifests",
        "pkindex",
        "graph-index",
        "entity-key-index",
        "geometry-item",
        "compactd",
        tombstones::DIRECTORY,
    ];
    NAMES.contains(&name) || Hash::from_text(name).is_some()
}

/// `<timeline>/<modality>/`, for an object in a subdirectory of a field.
pub fn field_directory(key: &Key) -> Option<&str> {
    let key = key.as_str();
    match key.split('/').collect::<Vec<_>>()[..] {
        [timeline, modality, _, _] if Hash::from_text(timeline).is_some() => {
            key.get(..timeline.len() + modality.len() + 2)
        }
        _ => None,
    }
}

/// The kind of an object that may be deleted, as reports name it.
pub fn deletable(key: &Key) -> Option<&'static str> {
    use FieldKind::{Graph, Scalar, Spatial};
    let (field, directory) = match key.as_str().split('/').collect::<Vec<_>>()[..] {
        ["manifests", _] => return Some("manifest"),
        ["bao-outboard", _] => return Some("outboard"),
        [tombstones::DIRECTORY, _] => return Some("tombstones"),
        [timeline, modality, directory, _] if Hash::from_text(timeline).is_some() => {
            (FieldKind::of(modality)?, directory)
        }
        _ => return None,
    };
    match (directory, field) {
        ("track", _) => Some("track"),
        ("index", Spatial | Scalar) => Some("index"),
        ("hot-shard", Spatial | Scalar) => Some("hot-shard"),
        ("vectors", Spatial) => Some(VECTORS),
        ("bucket", Scalar) => Some("pack"),
        ("graph-page", Graph) => Some("graph-page"),
        (cell, Spatial) if Cell::parse(cell).is_ok() => Some("bucket"),
        _ => None,
    }
}
