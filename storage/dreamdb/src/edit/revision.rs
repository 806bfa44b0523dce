//! What an edit does to one field, and what has to hold for that to be right.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use ciborium::Value;
use compactd_storage::{RowAccount, StoredObject, UpkeepKind};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::change::Change;
use crate::codec::graph::GraphTrack;
use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::manifest::{HEALTH_KEY, Manifest};
use crate::codec::pages::IndexEntry;
use crate::codec::replacement::Replacement;
use crate::codec::scalar::Repack;
use crate::settings::{CONSOLIDATE, FLUSH, RECORD_HEALTH, RETRAIN};
use crate::version::snapshot::{Content, FieldState};

/// What running a task on one field has produced.
#[derive(Default)]
pub struct Work {
    pub revision: Revision,
    pub cells: usize,
    pub fragments: usize,
    pub outputs: Vec<StoredObject>,
    pub rows: RowAccount,
}

impl Work {
    pub fn replacing<E: IndexEntry>(
        cells: usize,
        change: Change<E>,
        outputs: Vec<StoredObject>,
        rows: RowAccount,
    ) -> Work {
        Work {
            revision: Revision { change: Some(Replacement::Listed(change.to_value())), ..Revision::default() },
            cells,
            fragments: change.remove.len(),
            outputs,
            rows,
        }
    }
}

#[derive(Default)]
pub struct Revision {
    pub change: Option<Replacement>,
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
    /// What is too large for a CBOR value goes into `appendix`.
    pub fn into_value(self, appendix: &mut Vec<Bytes>) -> Value {
        let change = match self.change {
            Some(Replacement::Listed(change)) => ("change", Some(change)),
            Some(Replacement::Packed(repack)) => ("repack", Some(repack.into_value(appendix))),
            None => ("change", None),
        };
        let mut stored = cbor::map([]);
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
            change,
            ("algorithm", algorithm.map(Value::from)),
            ("pages", pages.map(cbor::list)),
            ("health", self.health),
        ];
        for (key, value) in hashes.map(|(key, hash)| (key, hash.map(Value::from))).into_iter().chain(others) {
            if let Some(value) = value {
                stored.set(key, value);
            }
        }
        stored
    }

    /// Takes its part off the front of `appendix`.
    pub fn parse(mut stored: Value, appendix: &mut Bytes) -> Parsed<Revision> {
        let change = match stored.remove("repack") {
            Some(repack) => Some(Replacement::Packed(Repack::parse(&repack, appendix)?)),
            None => stored.remove("change").map(Replacement::Listed),
        };
        let health = stored.remove("health");
        stored.only_keys(&[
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
        Ok(Revision {
            change,
            health,
            on_track: hash("on_track")?,
            under_index: hash("under_index")?,
            under_tombstones: hash("under_tombstones")?,
            flushed: hash("flushed")?,
            new_index: hash("index")?.zip(stored.get_optional("algorithm", Cbor::text)?.map(str::to_owned)),
            new_graph: hash("graph")?.zip(stored.get_each("pages", Cbor::address).ok()),
        })
    }

    pub fn fits(&self, manifest: &Manifest, field: &FieldState) -> bool {
        let node = &field.node;
        self.on_track.is_none_or(|track| track == node.key.address)
            && self.under_index.is_none_or(|index| manifest.spatial_index(node) == Some(index))
            && self
                .flushed
                .is_none_or(|shard| hot_shard::address(manifest, node).is_some_and(|address| address.hash == shard))
    }

    /// The buckets or packs that it takes out of the field.
    pub fn removed_fragments(&self) -> BTreeSet<Hash> {
        self.change.as_ref().map(Replacement::removed_fragments).unwrap_or_default()
    }

    /// The kind of upkeep that made it, if that kind changes the registry.
    pub fn registry_upkeep(&self) -> Option<UpkeepKind> {
        let upkeep = [
            (self.flushed.is_some(), FLUSH),
            (self.new_index.is_some(), RETRAIN),
            (self.new_graph.is_some(), CONSOLIDATE),
            (self.health.is_some(), RECORD_HEALTH),
        ];
        upkeep.into_iter().find(|(applies, _)| *applies).map(|(_, kind)| kind)
    }

    /// Does all but the change of entries, and returns whether that touched the registry.
    pub fn finish(&self, manifest: &mut Manifest, field: &mut FieldState) -> bool {
        field.is_purged |= self.under_tombstones.is_some();
        let before = manifest.registry.clone();
        let mut set_in_schema = |key: &str, value: Value| {
            if let Some(entry) = manifest.schema_field_mut(&field.node) {
                entry.set(key, value);
            }
        };
        if let Some((index, algorithm)) = &self.new_index {
            set_in_schema("spatial_index", (*index).into());
            set_in_schema("algorithm", algorithm.as_str().into());
        }
        if let (Some((index, pages)), Content::Graph(track)) = (&self.new_graph, &field.content) {
            set_in_schema("spatial_index", (*index).into());
            field.content = Content::Graph(Arc::new(GraphTrack { pages: pages.clone(), ..GraphTrack::clone(track) }));
            field.is_revised = true;
        }
        let Some(entry) = manifest.registry.find_mut(&field.node.key.modality) else { return false };
        if self.flushed.is_some() {
            entry.remove(hot_shard::REGISTRY_KEY);
        }
        if let Some((index, algorithm)) = &self.new_index {
            entry.set("spatial_index", cbor::list([*index]));
            entry.set("algorithm", algorithm.as_str());
            entry.remove(HEALTH_KEY);
        }
        if let Some((index, _)) = &self.new_graph {
            entry.set("graph_index", *index);
        }
        if let Some(health) = &self.health {
            entry.set(HEALTH_KEY, health.clone());
        }
        manifest.registry != before
    }

    pub fn is_plain_merge(&self) -> bool {
        self.under_tombstones.is_none() && self.registry_upkeep().is_none()
    }
}
