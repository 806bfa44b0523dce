//! Consolidating a fresh graph, and knowing when that is due.

use std::time::Duration;

use compactd_storage::{Key, Result, RowAccount, Store, TaskIo, document};
use serde::{Deserialize, Serialize};

use crate::codec::cbor::Cbor;
use crate::codec::graph::{GraphIndex, GraphNode, GraphTrack};
use crate::codec::hash::Hash;
use crate::codec::tombstones;
use crate::edit::revision::{Revision, Work};
use crate::settings::Options;
use crate::version::snapshot::{FieldState, Snapshot};

/// The format keeps no backlog, so we note each consolidation. Losing the note only causes one more.
#[derive(Clone, Serialize, Deserialize)]
struct Mark {
    nodes: u64,
    at_seconds: u64,
    tombstones: Option<String>,
}

/// The note is written before the publish. It counts once the graph's Track is no longer the one that it was made on.
#[derive(Serialize, Deserialize)]
struct Note {
    replaces_track: Option<String>,
    before: Mark,
    after: Mark,
}

fn note_key(ref_name: &str, graph: &GraphTrack) -> Result<Key> {
    Key::new(format!("compactd/graphs/{ref_name}/{}.json", graph.index.root))
}

fn pages_id(graph: &GraphTrack) -> String {
    Hash::of(&graph.pages.iter().flat_map(|page| page.0).collect::<Vec<_>>()).to_string()
}

async fn last_mark(store: &Store, ref_name: &str, graph: &GraphTrack) -> Result<Mark> {
    if let Some(note) = document::read::<Note>(store, &note_key(ref_name, graph)?).await? {
        let mark = if note.replaces_track == Some(pages_id(graph)) { note.before } else { note.after };
        // A graph only grows, so a larger one was that of a version which has been undone.
        if mark.nodes <= graph.index.nodes {
            return Ok(mark);
        }
    }
    let root = GraphIndex::address(graph.index.root);
    let nodes =
        root.load(store, |index| index.get("graph_layout", |layout| layout.get("node_count", Cbor::uint))).await?;
    let built = store.list("graph-index").await?.into_iter().find(|listed| listed.key == root.key);
    Ok(Mark { nodes, at_seconds: built.map_or(0, |listed| listed.modified.as_secs()), tombstones: None })
}

pub struct Backlog {
    pub nodes: u64,
    pub has_work: bool,
    pub due_at: Duration,
}

impl Backlog {
    pub async fn load(store: &Store, ref_name: &str, snapshot: &Snapshot, graph: &GraphTrack) -> Result<Backlog> {
        let mark = last_mark(store, ref_name, graph).await?;
        let nodes = graph.index.nodes.saturating_sub(mark.nodes);
        let has_deletes = tombstones::head(&snapshot.manifest)?.map(|head| head.to_string()) != mark.tombstones;
        let due_at = if nodes >= graph.index.append_threshold {
            0
        } else {
            mark.at_seconds.saturating_add(graph.index.seconds_threshold)
        };
        Ok(Backlog { nodes, has_work: nodes > 0 || has_deletes, due_at: Duration::from_secs(due_at) })
    }
}

/// The tombstones stream by, since a dataset can have far more of them than its graph has nodes.
async fn mark_deleted(store: &Store, head: Option<Hash>, timeline: Hash, nodes: &mut [GraphNode]) -> Result<()> {
    let mut by_anchor: Vec<(u64, usize)> = nodes.iter().enumerate().map(|(id, node)| (node.anchor, id)).collect();
    by_anchor.sort_unstable();
    let mark = |anchors: Vec<u64>| {
        for deleted in anchors {
            let first = by_anchor.partition_point(|&(anchor, _)| anchor < deleted);
            for &(_, id) in by_anchor[first..].iter().take_while(|&&(anchor, _)| anchor == deleted) {
                nodes[id].is_deleted = true;
            }
        }
        Ok(())
    };
    tombstones::walk(store, head, timeline, mark).await
}

pub async fn consolidate(
    io: &TaskIo,
    options: &Options,
    snapshot: &Snapshot,
    field: &FieldState,
    track: &GraphTrack,
) -> Result<Work> {
    let (store, head) = (&io.store().metered(io.meter().clone()), tombstones::head(&snapshot.manifest)?);
    let before = last_mark(store, &options.ref_name, track).await?;
    let mut loaded = track.read(io).await?;
    mark_deleted(store, head, track.dir.timeline, &mut loaded.graph.nodes).await?;
    loaded.graph.consolidate(before.nodes, io.meter()).await;

    let mut outputs = Vec::new();
    let pages = track.write(io, &loaded, &mut outputs).await?;
    let index = track.index.with_entry_point(loaded.graph.entry_point);
    let cells = outputs.len();
    outputs.push(io.put(index.address.key, &index.bytes).await?);
    let after = Mark {
        nodes: track.index.nodes,
        at_seconds: options.clock.now().as_secs(),
        tombstones: head.map(|head| head.to_string()),
    };
    let note = Note { replaces_track: (pages != track.pages).then(|| pages_id(track)), before, after };
    document::write(store, &note_key(&options.ref_name, track)?, &note).await?;

    let revision = Revision {
        on_track: Some(field.node.key.address),
        under_tombstones: head,
        new_graph: Some((index.address.hash, pages)),
        ..Revision::default()
    };
    Ok(Work { revision, cells, fragments: 0, outputs, rows: RowAccount { read: loaded.rows, ..RowAccount::default() } })
}
