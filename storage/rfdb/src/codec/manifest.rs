//! The pointer, the manifests and their index. Every structure is closed: an unknown field is refused by name.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU16;

use compactd_storage::{Error, Key, Result, Store, json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const DOCUMENT_BYTES: u64 = 1 << 30;
pub const POINTER: &str = "current.json";
pub const INDEX: &str = "manifest_index.json";
pub const CONFIG: &str = "db_config.json";
pub const LOCK: &str = "LOCK";

pub type EdgeKey = (u128, u128, String);
type Tags = BTreeMap<String, String>;

pub async fn read<T: DeserializeOwned>(store: &Store, key: &Key) -> Result<Option<T>> {
    json::read(store, key, DOCUMENT_BYTES).await
}

pub async fn read_required<T: DeserializeOwned>(store: &Store, name: &str) -> Result<T> {
    let key = Key::new(name)?;
    json::parse(&key, &store.get_required(&key, DOCUMENT_BYTES).await?)
}

pub fn full_key(version: u64) -> Result<Key> {
    Key::new(format!("manifests/{version:06}.json"))
}

pub fn delta_key(version: u64) -> Result<Key> {
    Key::new(format!("manifests/{version:06}.edit.json"))
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pointer {
    pub version: u64,
}

impl Pointer {
    pub async fn read(store: &Store) -> Result<u64> {
        Ok(read_required::<Pointer>(store, POINTER).await?.version)
    }
}

/// What is fixed when a database is made. compactd never writes it, so a field that it does not know is not lost.
#[derive(Deserialize)]
pub struct Config {
    pub shard_count: NonZeroU16,
}

/// A write adds a segment to level 0, in the order of its records. Level 1 is sorted, and is what compaction makes.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Zero,
    One,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Nodes,
    Edges,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Descriptor {
    pub segment_id: u64,
    pub segment_type: Kind,
    pub shard_id: u16,
    pub record_count: u64,
    pub byte_size: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub node_types: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub file_paths: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub edge_types: Vec<String>,
}

impl Descriptor {
    pub fn key(&self) -> Result<Key> {
        let kind = if self.segment_type == Kind::Nodes { "nodes" } else { "edges" };
        Key::new(format!("segments/{:02}/seg_{:06}_{kind}.seg", self.shard_id, self.segment_id))
    }

    /// The list that corresponds to a field of the zone map.
    pub fn values_of(&self, field: &str) -> &[String] {
        match field {
            "file" => &self.file_paths,
            "node_type" => &self.node_types,
            _ => &self.edge_types,
        }
    }
}

/// Of level 0 only.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stats {
    total_nodes: u64,
    total_edges: u64,
    node_segment_count: u64,
    edge_segment_count: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Compaction {
    pub manifest_version: u64,
    pub timestamp_ms: u64,
    pub l0_segments_merged: u64,
}

/// A full manifest: the whole state at one version.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    pub version: u64,
    pub created_at: u64,
    pub parent_version: Option<u64>,
    /// Oldest first.
    pub node_segments: Vec<Descriptor>,
    pub edge_segments: Vec<Descriptor>,
    #[serde(default)]
    pub l1_node_segments: Vec<Descriptor>,
    #[serde(default)]
    pub l1_edge_segments: Vec<Descriptor>,
    #[serde(default)]
    pub tombstoned_node_ids: BTreeSet<u128>,
    #[serde(default)]
    pub tombstoned_edge_keys: BTreeSet<EdgeKey>,
    #[serde(default)]
    pub tags: Tags,
    pub stats: Stats,
    pub last_compaction: Option<Compaction>,
}

/// The step from the version before.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Delta {
    pub version: u64,
    pub parent_version: u64,
    pub base_checkpoint: u64,
    pub created_at: u64,
    pub stats: Stats,
    #[serde(default)]
    pub added_node_segments: Vec<Descriptor>,
    #[serde(default)]
    pub added_edge_segments: Vec<Descriptor>,
    #[serde(default)]
    pub removed_node_segment_ids: BTreeSet<u64>,
    #[serde(default)]
    pub removed_edge_segment_ids: BTreeSet<u64>,
    pub l1_node_segments: Option<Vec<Descriptor>>,
    pub l1_edge_segments: Option<Vec<Descriptor>>,
    #[serde(default)]
    pub added_tombstone_nodes: Vec<u128>,
    #[serde(default)]
    pub added_tombstone_edges: Vec<EdgeKey>,
    #[serde(default)]
    pub removed_tombstone_nodes: Vec<u128>,
    #[serde(default)]
    pub removed_tombstone_edges: Vec<EdgeKey>,
    pub last_compaction: Option<Compaction>,
    #[serde(default)]
    pub tags: Tags,
}

impl Manifest {
    /// The newest full manifest at or below `version` with every later delta applied, and that manifest's version.
    pub async fn load(store: &Store, version: u64) -> Result<(Manifest, u64)> {
        for earlier in (1..=version).rev() {
            if let Some(mut manifest) = read::<Manifest>(store, &full_key(earlier)?).await? {
                if manifest.version != earlier {
                    return Err(Error::damaged(full_key(earlier)?, "it holds another version"));
                }
                // One at a time, as each can list a tombstone for every record of its commit.
                while manifest.version < version {
                    manifest.advance(read_required(store, delta_key(manifest.version + 1)?.as_str()).await?)?;
                }
                return Ok((manifest, earlier));
            }
            if store.len_of(&delta_key(earlier)?).await?.is_none() {
                return Err(Error::missing(delta_key(earlier)?));
            }
        }
        Err(Error::damaged(POINTER, format!("no full manifest leads to version {version}")))
    }

    /// Applies the delta that is stored as the next version, unless it was made for another.
    pub fn advance(&mut self, delta: Delta) -> Result<()> {
        let next = self.version.saturating_add(1);
        if delta.parent_version != self.version || delta.version != next {
            let cause = format!("it leads from version {} to version {}", delta.parent_version, delta.version);
            return Err(Error::damaged(delta_key(next)?, cause));
        }
        self.apply(delta);
        Ok(())
    }

    pub fn apply(&mut self, delta: Delta) {
        self.node_segments.retain(|segment| !delta.removed_node_segment_ids.contains(&segment.segment_id));
        self.edge_segments.retain(|segment| !delta.removed_edge_segment_ids.contains(&segment.segment_id));
        self.node_segments.extend(delta.added_node_segments);
        self.edge_segments.extend(delta.added_edge_segments);
        delta.l1_node_segments.into_iter().for_each(|segments| self.l1_node_segments = segments);
        delta.l1_edge_segments.into_iter().for_each(|segments| self.l1_edge_segments = segments);
        // Rewriting a file deletes its records and writes them again, so a key is often in both lists.
        self.tombstoned_node_ids.extend(delta.added_tombstone_nodes);
        self.tombstoned_edge_keys.extend(delta.added_tombstone_edges);
        delta.removed_tombstone_nodes.iter().for_each(|id| _ = self.tombstoned_node_ids.remove(id));
        delta.removed_tombstone_edges.iter().for_each(|key| _ = self.tombstoned_edge_keys.remove(key));
        (self.version, self.parent_version, self.created_at) =
            (delta.version, Some(delta.parent_version), delta.created_at);
        (self.stats, self.tags, self.last_compaction) =
            (delta.stats, delta.tags, delta.last_compaction.or(self.last_compaction));
    }

    pub fn level0(&self) -> impl Iterator<Item = &Descriptor> {
        self.node_segments.iter().chain(&self.edge_segments)
    }

    pub fn level1(&self) -> impl Iterator<Item = &Descriptor> {
        self.l1_node_segments.iter().chain(&self.l1_edge_segments)
    }

    /// Of two copies of a record, the one in the earlier of these segments counts, whatever their shards.
    pub fn by_precedence(&self, kind: Kind) -> impl Iterator<Item = (Level, &Descriptor)> {
        let (level0, level1) = match kind {
            Kind::Nodes => (&self.node_segments, &self.l1_node_segments),
            Kind::Edges => (&self.edge_segments, &self.l1_edge_segments),
        };
        let newest_first = level0.iter().rev().map(|segment| (Level::Zero, segment));
        newest_first.chain(level1.iter().map(|segment| (Level::One, segment)))
    }

    pub fn segments(&self) -> impl Iterator<Item = &Descriptor> {
        self.by_precedence(Kind::Nodes).chain(self.by_precedence(Kind::Edges)).map(|(_, segment)| segment)
    }

    pub fn tombstones(&self) -> u64 {
        (self.tombstoned_node_ids.len() + self.tombstoned_edge_keys.len()) as u64
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Index {
    pub latest_version: u64,
    /// The full manifests.
    pub snapshots: Vec<Snapshot>,
    #[serde(default)]
    pub tag_index: BTreeMap<String, BTreeMap<String, u64>>,
    /// Incomplete, so no basis for deleting; but the server takes its next segment id from the largest.
    pub referenced_segments: BTreeSet<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snapshot {
    pub version: u64,
    pub created_at: u64,
    pub tags: Tags,
    pub stats: Stats,
}

/// The id in a segment's file name.
pub fn segment_id(key: &Key) -> Option<u64> {
    key.file_name().strip_prefix("seg_")?.split('_').next()?.parse().ok()
}
