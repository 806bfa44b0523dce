//! Manifests. The parts that compaction changes are typed; everything else is carried over as it was read.

mod history;
mod lineage;
mod node;

use ciborium::Value;
use compactd_storage::{Result, Store};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::objects::{Address, Coverage, NewObject};
pub use history::{History, TRIM_KEY};
pub use lineage::{Ancestry, LINEAGE_LIMIT, Tracks, parse_link};
pub use node::{Node, NodeKey};

/// The key of a field's registry entry that records the health of its index.
pub const HEALTH_KEY: &str = "index_health";
/// The top-level key that marks the Manifest of a `publish_to` Ref.
const MIRROR_KEY: &str = "compactd.publish_to";
const MIRROR_VERSION: u64 = 1;

#[derive(Clone)]
pub struct Manifest {
    pub tracks: Tracks,
    pub parents: Vec<Hash>,
    pub registry: Value,
    /// The map without the three keys above.
    rest: Value,
}

impl Manifest {
    pub async fn load(store: &Store, hash: Hash) -> Result<Manifest> {
        Address::manifest(hash).load(store, Manifest::parse).await
    }

    pub fn parse(mut rest: Value) -> Parsed<Manifest> {
        let tracks = rest.get("tracks", Tracks::parse)?;
        let parents = rest.get_each("parents", Cbor::address)?;
        let registry = rest.remove("registry").filter(Value::is_map).ok_or("`registry` is missing or not a map")?;
        rest.remove("tracks");
        rest.remove("parents");
        Ok(Manifest { tracks, parents, registry, rest })
    }

    /// A key of the field's registry entry.
    pub fn registered(&self, node: &Node, key: &str) -> Option<&Value> {
        self.registry.find(&node.key.modality)?.find(key)
    }

    pub fn spatial_index(&self, node: &Node) -> Option<Hash> {
        match self.registered(node, "spatial_index")?.items().ok()? {
            [only] => only.address().ok(),
            _ => None,
        }
    }

    pub fn schema_field(&self, node: &Node) -> Option<&Value> {
        let fields = self.registry.find("dreamdb.schema")?.find("fields")?.as_array()?;
        fields.iter().find(|field| field.get("name", Cbor::text) == Ok(&node.key.field))
    }

    pub fn schema_field_mut(&mut self, node: &Node) -> Option<&mut Value> {
        let fields = self.registry.find_mut("dreamdb.schema")?.find_mut("fields")?.as_array_mut()?;
        fields.iter_mut().find(|field| field.get("name", Cbor::text) == Ok(&node.key.field))
    }

    /// Release 0.0.3 moves a local Ref without taking its lock.
    pub fn has_lockless_writers(&self) -> bool {
        self.registry.find("vortex.schema").is_some() && self.registry.find("dreamdb.schema").is_none()
    }

    /// If this is a Manifest that we wrote for the `publish_to` Ref `name`: the source Ref and its Manifest.
    /// The SDK carries the mark over into its own commits, but those have another parent.
    pub fn mirrored(&self, name: &str) -> Option<(&str, Hash)> {
        let mark = self.rest.find(MIRROR_KEY)?;
        let source = mark.get("source_manifest", Cbor::address).ok()?;
        let is_own = mark.get("version", Cbor::uint) == Ok(MIRROR_VERSION) && mark.get("ref", Cbor::text) == Ok(name);
        mark.get("source_ref", Cbor::text)
            .ok()
            .filter(|_| is_own && self.parents == [source])
            .map(|name| (name, source))
    }

    pub fn mark_as_mirror(&mut self, name: &str, source_name: &str, source: Hash) {
        let mark = cbor::map([
            ("version", MIRROR_VERSION.into()),
            ("ref", name.into()),
            ("source_ref", source_name.into()),
            ("source_manifest", source.into()),
        ]);
        self.rest.set(MIRROR_KEY, mark);
    }

    /// Makes this the first Manifest of a history. It takes the place of `previous`, and does not descend from it.
    pub fn start_history_after(&mut self, previous: Hash) {
        self.parents.clear();
        self.rest.set(TRIM_KEY, History::trim_mark(previous));
    }

    /// The names and registry entries of the text indexes that are bound to the Track at `node`.
    pub fn text_indexes_on<'a>(&'a self, node: &Node) -> impl Iterator<Item = (&'a str, &'a Value)> + use<'a> {
        let (own_suffix, track) = (format!(".field={}", node.key.field), node.key.address);
        let entries = self.registry.as_map().into_iter().flatten();
        entries.filter_map(|(name, entry)| Some((name.as_text()?, entry))).filter(move |(name, entry)| {
            name.starts_with("text.")
                && name.contains(&own_suffix)
                && entry.get("source_track", Cbor::address) == Ok(track)
        })
    }

    /// Makes `track` the current Track of the field at `node`, and returns whether it is new to the lineage.
    pub fn advance(&mut self, node: &Node, track: Hash, coverage: Coverage) -> bool {
        // A text index holds only anchors, so it fits the compacted Track too.
        let text_indexes: Vec<String> = self.text_indexes_on(node).map(|(name, _)| name.to_owned()).collect();
        for name in text_indexes {
            if let Some(entry) = self.registry.find_mut(&name) {
                entry.set("source_track", track);
            }
        }
        self.tracks.advance(node, track, coverage)
    }

    pub fn encode(self, now_nanos: u64, operation: &str) -> NewObject {
        let mut manifest = self.rest;
        manifest.set("ts", now_nanos);
        let version = env!("CARGO_PKG_VERSION");
        manifest.set("writer", format!("dreamdb-writer/1;sdk=compactd;version={version};operation={operation}"));
        manifest.set("tracks", self.tracks.to_value());
        manifest.set("parents", cbor::list(self.parents));
        manifest.set("registry", self.registry);
        NewObject::new("manifests", cbor::encode(manifest))
    }
}
