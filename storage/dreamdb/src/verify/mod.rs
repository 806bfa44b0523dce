//! The integrity check: every object of a version exists, matches its hash, and is what the SDK would accept.
//! The check before a publish (`proof.rs`) is made of the same parts.

pub mod fragments;
pub mod manifest;
mod opaque;
mod payload;

use std::collections::BTreeSet;

use compactd_storage::{Error, Result, Store, TaskIo, Verification};
use futures::{StreamExt, stream};

use crate::codec::cbor::{self, Cbor};
use crate::codec::hash::Hash;
use crate::codec::hot_shard::{self, HotShard};
use crate::codec::manifest::{Manifest, Node};
use crate::codec::objects::{Address, TrackDir};
use crate::codec::spatial::{Entry, SpatialTrack};
use crate::codec::tombstones;
use crate::version::snapshot::{Content, FieldState, Snapshot};

const LEAST_BUCKET_MEMORY: usize = 4 << 20;

/// Keys of a registry entry that name an object, and where that object is.
const REGISTERED_OBJECTS: [(&str, &str); 5] = [
    ("spatial_index", "spatial-index"),
    ("vector_compressor", "vector-compressor"),
    ("scalar_index_hash", "scalar-index"),
    ("graph_index", "graph-index"),
    ("head", "tombstones"),
];

pub async fn verify(io: &TaskIo, hash: Hash) -> Result<Verification> {
    let (store, mut report) = (&io.store().metered(io.meter().clone()), Verification::default());
    let manifest_key = Address::manifest(hash).key;
    let manifest = match manifest::load_checked(store, hash).await {
        Ok((manifest, len)) => report.record(&manifest_key, Ok(len)).map(|()| manifest)?,
        Err(error) => return report.record(&manifest_key, Err(error)).map(|()| report),
    };
    let snapshot = Snapshot::of_manifest(store, hash, manifest.into(), None).await?;
    let mut registered = registered_objects(&snapshot.manifest);
    let mut locator = opaque::Locator::default();
    for field in &snapshot.fields {
        let name = format!("field `{}`", field.node.key.field);
        report.record(&name, check_index(store, &snapshot.manifest, field).await.map(|()| 0))?;
        if let Some(shard) = hot_shard::address(&snapshot.manifest, &field.node) {
            report.record(&shard.key, HotShard::load(io, &shard).await.map(|shard| shard.payload_bytes))?;
        }
        match &field.content {
            Content::Spatial(track) => {
                let entries = distinct_entries(track);
                let overlap = store.read_overlap().min(io.memory() / LEAST_BUCKET_MEMORY).max(1);
                let io = &io.share(overlap);
                let check = |entry: Entry| async move { fragments::check_bucket(io, track, &entry).await.objects };
                let mut outcomes = stream::iter(entries).map(check).buffered(overlap);
                while let Some(objects) = outcomes.next().await {
                    objects.into_iter().try_for_each(|(key, outcome)| report.record(key, outcome))?;
                }
            }
            Content::Scalar(track) | Content::Overlaid(track) => {
                for (pack, entries) in track.packs() {
                    let checked = fragments::check_pack(io, &track.dir, pack, &entries).await;
                    report.record(track.dir.object("bucket", pack).key, checked.map(|(bytes, _)| bytes))?;
                }
            }
            Content::Graph(track) => report.record(&name, track.check(io).await.map(|(bytes, _)| bytes))?,
            Content::Opaque => {
                for node in [&field.node].into_iter().chain(exact_source(&snapshot.manifest, &field.node)) {
                    opaque::check_field(io, &mut locator, node, &mut report).await?;
                }
            }
            Content::Refused(_) => {}
        }
    }
    if let Some(node) = snapshot.manifest.tracks.active.first() {
        let deleted = async {
            tombstones::walk(store, tombstones::head(&snapshot.manifest)?, node.key.timeline, |_| Ok(())).await
        };
        if let Err(error) = deleted.await {
            registered.retain(|address| Some(address.key.as_str()) != error.object());
            report.record(tombstones::DIRECTORY, Err(error))?;
        }
    }
    for address in registered {
        let is_reported = report.problems.iter().any(|problem| problem.object == address.key.as_str());
        if !is_reported {
            report.record(&address.key, payload::check(io, &address, None, |_, _| {}).await)?;
        }
    }
    Ok(report)
}

fn distinct_entries(track: &SpatialTrack) -> Box<dyn Iterator<Item = Entry> + Send + '_> {
    Box::new(track.cells().flat_map(|cell| BTreeSet::from_iter(track.cell(cell))))
}

/// The raw graph that a compressed one reranks from, which is its parent in the lineage.
fn exact_source<'a>(manifest: &'a Manifest, node: &Node) -> Option<&'a Node> {
    let parent = manifest.tracks.parent_of(&node.key)?;
    let is_raw_graph = parent.modality.contains(".graph.") && parent.modality != node.key.modality;
    manifest.tracks.all_nodes().find(|node| is_raw_graph && node.key == *parent)
}

/// The models and indexes that the registry names.
fn registered_objects(manifest: &Manifest) -> BTreeSet<Address> {
    let mut addresses = BTreeSet::new();
    for (name, entry) in manifest.registry.as_map().into_iter().flatten() {
        for (key, directory) in REGISTERED_OBJECTS {
            let mut hashes = Vec::new();
            entry.find(key).into_iter().for_each(|value| cbor::collect_hashes(value, &mut hashes));
            addresses.extend(hashes.into_iter().map(|hash| Address::new(directory, hash)));
        }
        if let (Ok(modality), Ok(index)) = (name.text(), entry.get("text_index", Cbor::address))
            && let Some(node) = manifest.tracks.active.first()
            && let Ok(dir) = TrackDir::new(node.key.timeline, modality)
        {
            addresses.insert(dir.object("text-index", index));
        }
        if let (Ok("dreamdb.entity_keys"), Ok(index)) = (name.text(), entry.address()) {
            addresses.insert(Address::new("entity-key-index", index));
        }
    }
    addresses
}

/// Checks a field's Track and index pages, which loading the snapshot has decoded.
pub async fn check_index(store: &Store, manifest: &Manifest, field: &FieldState) -> Result<()> {
    let flaw = match &field.content {
        Content::Refused(error) => Some(error),
        Content::Spatial(track) => track.flaw.as_ref(),
        Content::Scalar(track) | Content::Overlaid(track) => track.flaw.as_ref(),
        Content::Graph(track) => track.flaw.as_ref(),
        Content::Opaque => None,
    };
    if let Some(flaw) = flaw {
        return Err(flaw.clone());
    }
    let (Content::Scalar(track) | Content::Overlaid(track)) = &field.content else { return Ok(()) };
    let Some(index) = manifest.registered(&field.node, "scalar_index_hash").and_then(|hash| hash.address().ok()) else {
        // The oldest releases register no scalar index.
        if manifest.tracks.is_legacy() {
            return Ok(());
        }
        return Err(Error::refused("the registry names no index for this scalar field"));
    };
    let algorithm = |index: ciborium::Value| index.get("algorithm", Cbor::text).map(str::to_owned);
    let algorithm = Address::new("scalar-index", index).load(store, algorithm).await?;
    if track.count.rows > 0 && algorithm.starts_with("dreamdb.btree") != track.root.is_some() {
        let address = track.dir.object("track", field.node.key.address);
        return Err(address.damaged(format!("its index does not have the form that {algorithm} needs")));
    }
    Ok(())
}
