//! The documents of the version that a fold leads to. They are staged, read back and checked before any of them gets a
//! name that the server reads, so one that fails its check leaves nothing to undo.

use std::time::Duration;

use compactd_storage::json::encode;
use compactd_storage::{Entropy, Error, ErrorKind, Key, Result, Store, TaskIo};
use serde::de::DeserializeOwned;

use crate::codec::manifest::{self, Compaction, Delta, Descriptor, INDEX, Index, Kind, Manifest, Snapshot};
use crate::merge::Folded;
use crate::{planted, verify};

/// Where each document is staged.
#[derive(Clone)]
pub struct Documents {
    pub delta: Key,
    pub index: Key,
    pub full: Key,
    /// The index once more, for when the full manifest is in place.
    pub index_with_full: Key,
}

/// A version that has passed its check, and only has to be renamed into place.
pub struct NextVersion {
    pub version: u64,
    pub documents: Documents,
    /// Each output's staged name, with the name that the manifest gives it.
    pub segments: Vec<(Key, Key)>,
}

impl Documents {
    pub fn new(store: &Store, entropy: &Entropy) -> Result<Documents> {
        let staged = || store.staged_key(&format!("{:016x}.json", entropy.draw()));
        Ok(Documents { delta: staged()?, index: staged()?, full: staged()?, index_with_full: staged()? })
    }

    /// Removes those that are still staged. The next start clears what this cannot.
    pub async fn discard(&self, store: &Store) {
        let _ = store.delete_all([&self.delta, &self.index, &self.full, &self.index_with_full].into_iter()).await;
    }

    /// `current` is what was folded, and `index` its index.
    pub async fn write(
        &self,
        store: &Store,
        current: &Manifest,
        index: &Index,
        folded: &Folded,
        now: Duration,
    ) -> Result<()> {
        let io = TaskIo::for_metadata(store);
        let mut delta = delta_to(folded, current, last_segment_id(store, current, index).await?, now);
        planted::in_delta(&mut delta);
        io.put(self.delta.clone(), &encode(&delta)?).await?;

        let mut full = current.clone();
        full.apply(delta);
        let mut index = index.clone();
        index.latest_version = full.version;
        // A server that was killed can have listed this version already.
        index.snapshots.retain(|snapshot| snapshot.version < full.version);
        index.referenced_segments.extend(full.level1().map(|output| output.segment_id));
        planted::in_index(&mut index);
        io.put(self.index.clone(), &encode(&index)?).await?;

        planted::in_full_manifest(&mut full);
        io.put(self.full.clone(), &encode(&full)?).await?;
        index.snapshots.push(Snapshot {
            version: full.version,
            created_at: full.created_at,
            tags: full.tags,
            stats: full.stats,
        });
        io.put(self.index_with_full.clone(), &encode(&index)?).await?;
        io.settle().await
    }

    /// Reads the documents back as the server will, and checks that they describe the outputs and nothing else.
    pub async fn check(
        &self,
        store: &Store,
        current: &Manifest,
        old_index: &Index,
        folded: &Folded,
    ) -> Result<NextVersion> {
        let mut next = current.clone();
        next.advance(read_back(store, &self.delta).await?)?;
        verify::check_manifest(store, &next).await?;
        if next.level0().count() > 0 || next.tombstones() > 0 {
            return Err(Error::refused("the new manifest keeps segments or tombstones that were folded"));
        }
        let segments = name_outputs(&next, folded)?;
        if read_back::<Manifest>(store, &self.full).await? != next {
            return Err(Error::refused("the new full manifest differs from what the delta leads to"));
        }
        for key in [&self.index, &self.index_with_full] {
            let index: Index = read_back(store, key).await?;
            if index.latest_version != next.version || index.tag_index != old_index.tag_index {
                return Err(Error::damaged(INDEX, "it does not have the new version and the old tags"));
            }
            verify::check_index(&index, &next)?;
        }
        Ok(NextVersion { version: next.version, documents: self.clone(), segments })
    }
}

async fn last_segment_id(store: &Store, current: &Manifest, index: &Index) -> Result<u64> {
    let on_disk = store.list("segments").await?.into_iter().filter_map(|listed| manifest::segment_id(&listed.key));
    let listed = current.segments().map(|segment| segment.segment_id).chain(index.referenced_segments.iter().copied());
    Ok(on_disk.chain(listed).max().unwrap_or(0))
}

fn delta_to(folded: &Folded, current: &Manifest, last_segment_id: u64, now: Duration) -> Delta {
    let outputs = (last_segment_id.saturating_add(1)..)
        .zip(&folded.outputs)
        .map(|(segment_id, (_, output))| Descriptor { segment_id, ..output.clone() });
    let (nodes, edges) = outputs.partition(|output| output.segment_type == Kind::Nodes);

    let ids = |segments: &[Descriptor]| segments.iter().map(|segment| segment.segment_id).collect();
    let version = current.version.saturating_add(1);
    Delta {
        version,
        parent_version: current.version,
        created_at: now.as_secs(),
        removed_node_segment_ids: ids(&current.node_segments),
        removed_edge_segment_ids: ids(&current.edge_segments),
        removed_tombstone_nodes: current.tombstoned_node_ids.iter().copied().collect(),
        removed_tombstone_edges: current.tombstoned_edge_keys.iter().cloned().collect(),
        l1_node_segments: Some(nodes),
        l1_edge_segments: Some(edges),
        last_compaction: Some(Compaction {
            manifest_version: version,
            timestamp_ms: now.as_millis() as u64,
            l0_segments_merged: current.level0().count() as u64,
        }),
        ..Delta::default()
    }
}

async fn read_back<T: DeserializeOwned>(store: &Store, key: &Key) -> Result<T> {
    // Another compactd clears the staged files of a process that it takes for dead.
    let removed = || Error::new(ErrorKind::Expired, format!("{key} was removed before it could be published"));
    manifest::read(store, key).await?.ok_or_else(removed)
}

/// Pairs each output with its entry in `next`, which has to describe it as it was checked.
fn name_outputs(next: &Manifest, folded: &Folded) -> Result<Vec<(Key, Key)>> {
    let (listed, written) = (next.level1().count(), folded.outputs.len());
    if listed != written {
        return Err(Error::refused(format!("the new manifest lists {listed} segments, but {written} were written")));
    }
    let mut names = Vec::new();
    for ((staged, output), entry) in folded.outputs.iter().zip(next.level1()) {
        if *entry != (Descriptor { segment_id: entry.segment_id, ..output.clone() }) {
            return Err(Error::damaged(entry.key()?, "the new manifest describes another segment"));
        }
        names.push((staged.clone(), entry.key()?));
    }
    Ok(names)
}
