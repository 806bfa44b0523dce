//! Manifests. The parts that compaction changes are typed; everything else is carried over as it was read.

mod lineage;
mod node;

use ciborium::Value;
use compactd_storage::{Result, Store};
pub use lineage::Tracks;
pub use node::Node;

use crate::cbor::{self, Cbor, Parsed};
use crate::hash::Hash;
use crate::objects::{Address, Coverage, NewObject};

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

    /// Only the parents, which every form of Manifest has.
    pub async fn load_parents(store: &Store, hash: Hash) -> Result<Vec<Hash>> {
        Address::manifest(hash).load(store, |manifest| manifest.get_each("parents", Cbor::address)).await
    }

    pub fn parse(mut rest: Value) -> Parsed<Manifest> {
        let tracks = rest.get("tracks", Tracks::parse)?;
        let parents = rest.get_each("parents", Cbor::address)?;
        let registry = rest.remove("registry").filter(Value::is_map).ok_or("`registry` is missing or not a map")?;
        rest.remove("tracks");
        rest.remove("parents");
        Ok(Manifest { tracks, parents, registry, rest })
    }

    /// Release 0.0.3 moves a local Ref without taking its lock.
    pub fn has_lockless_writers(&self) -> bool {
        self.registry.find("vortex.schema").is_some() && self.registry.find("dreamdb.schema").is_none()
    }

    /// Makes `track` the current Track of the field at `node`.
    pub fn advance(&mut self, node: &Node, track: Hash, coverage: Coverage) {
        self.tracks.advance(node, track, coverage);
        // A text index is pinned to its field's Track. It holds only anchors, so it fits the compacted one too.
        let own_suffix = format!(".field={}", node.key.field);
        for (name, entry) in self.registry.as_map_mut().into_iter().flatten() {
            let is_own_index =
                name.as_text().is_some_and(|name| name.starts_with("text.") && name.contains(&own_suffix));
            if is_own_index && entry.get("source_track", Cbor::address) == Ok(node.key.address) {
                entry.set("source_track", track);
            }
        }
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
