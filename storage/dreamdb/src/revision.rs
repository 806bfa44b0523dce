//! The body of an edit: what it does to one field, and what has to hold for that to be right.

use std::sync::Arc;

use ciborium::Value;
use compactd_storage::StoredObject;

use crate::cbor::{self, Cbor, Parsed};
use crate::change::Change;
use crate::graph::GraphTrack;
use crate::hash::Hash;
use crate::manifest::Manifest;
use crate::pages::IndexEntry;
use crate::snapshot::{Content, FieldState};
use crate::upkeep::{health, hot_shard};

/// What running a task has produced.
pub struct Work {
    pub revision: Revision,
    pub cells: usize,
    pub fragments: usize,
    pub outputs: Vec<StoredObject>,
}

impl Work {
    pub fn replacing<E: IndexEntry>(cells: usize, change: Change<E>, outputs: Vec<StoredObject>) -> Work {
        Work {
            revision: Revision { change: Some(change.to_value()), ..Revision::default() },
            cells,
            fragments: change.remove.len(),
            outputs,
        }
    }
}

#[derive(Default)]
pub struct Revision {
    pub change: Option<Value>,
    /// Applies only while the field has this Track, or this spatial index.
    pub on_track: Option<Hash>,
    pub under_index: Option<Hash>,
    /// Drops deleted records, and so applies only while all that these tombstones name is still deleted.
    pub under_tombstones: Option<Hash>,
    /// Takes the place of this hot shard, and so applies only while nothing has been added to it.
    pub flushed: Option<Hash>,
    /// With its algorithm.
    pub new_index: Option<(Hash, String)>,
    /// A graph's index and pages.
    pub new_graph: Option<(Hash, Vec<Hash>)>,
    pub health: Option<Value>,
}

impl Revision {
    pub fn encode(self, modality: &str) -> Vec<u8> {
        let mut stored = cbor::map([("modality", modality.into())]);
        let (index, algorithm) = self.new_index.unzip();
        let (graph, pages) = self.new_graph.unzip();
        let hashes = [
            ("on_track", self.on_track),
            ("under_index", self.under_index),
            ("under_tombstones", self.under_tombstones),
            ("flushed", self.flushed),
            ("index", index),
            ("graph", graph),
        ];
        let others = [
            ("change", self.change),
            ("algorithm", algorithm.map(Value::from)),
            ("pages", pages.map(cbor::list)),
            ("health", self.health),
        ];
        for (key, value) in hashes.map(|(key, hash)| (key, hash.map(Value::from))).into_iter().chain(others) {
            value.into_iter().for_each(|value| stored.set(key, value));
        }
        cbor::encode(stored)
    }

    /// With its modality.
    pub fn decode(bytes: &[u8]) -> Parsed<(String, Revision)> {
        let mut stored = cbor::decode(bytes)?;
        let (change, health) = (stored.remove("change"), stored.remove("health"));
        stored.only_keys(&[
            "modality",
            "on_track",
            "under_index",
            "under_tombstones",
            "flushed",
            "index",
            "algorithm",
            "graph",
            "pages",
        ])?;
        let hash = |key| stored.get_optional(key, Cbor::address);
        let revision = Revision {
            change,
            health,
            on_track: hash("on_track")?,
            under_index: hash("under_index")?,
            under_tombstones: hash("under_tombstones")?,
            flushed: hash("flushed")?,
            new_index: hash("index")?.zip(stored.get_optional("algorithm", Cbor::text)?.map(str::to_owned)),
            new_graph: hash("graph")?.zip(stored.get_each("pages", Cbor::address).ok()),
        };
        Ok((stored.get("modality", Cbor::text)?.to_owned(), revision))
    }

    pub fn fits(&self, manifest: &Manifest, field: &FieldState) -> bool {
        let node = &field.node;
        self.on_track.is_none_or(|track| track == node.key.address)
            && self.under_index.is_none_or(|index| manifest.spatial_index(node) == Some(index))
            && self
                .flushed
                .is_none_or(|shard| hot_shard::address(manifest, node).is_some_and(|address| address.hash == shard))
    }

    /// Does all but the change of entries, and returns whether that touched the registry.
    pub fn finish(&self, manifest: &mut Manifest, field: &mut FieldState) -> bool {
        field.is_purged |= self.under_tombstones.is_some();
        let before = manifest.registry.clone();
        let mut set_in_schema = |key: &str, value: Value| {
            manifest.schema_field_mut(&field.node).into_iter().for_each(|entry| entry.set(key, value.clone()))
        };
        if let Some((index, algorithm)) = &self.new_index {
            set_in_schema("spatial_index", (*index).into());
            set_in_schema("algorithm", algorithm.as_str().into());
        }
        if let (Some((index, pages)), Content::Graph(track)) = (&self.new_graph, &field.content) {
            set_in_schema("spatial_index", (*index).into());
            (field.content, field.is_revised) =
                (Content::Graph(Arc::new(GraphTrack { pages: pages.clone(), ..GraphTrack::clone(track) })), true);
        }
        let Some(entry) = manifest.registry.find_mut(&field.node.key.modality) else { return false };
        if self.flushed.is_some() {
            entry.remove(hot_shard::REGISTRY_KEY);
        }
        if let Some((index, algorithm)) = &self.new_index {
            entry.set("spatial_index", cbor::list([*index]));
            entry.set("algorithm", algorithm.as_str());
            entry.remove(health::REGISTRY_KEY);
        }
        self.new_graph.iter().for_each(|(index, _)| entry.set("graph_index", *index));
        self.health.iter().for_each(|health| entry.set(health::REGISTRY_KEY, health.clone()));
        manifest.registry != before
    }

    pub fn is_plain_merge(&self) -> bool {
        self.under_tombstones.or(self.flushed).is_none()
            && self.new_index.is_none()
            && self.new_graph.is_none()
            && self.health.is_none()
    }
}
