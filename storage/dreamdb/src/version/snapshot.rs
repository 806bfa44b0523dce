//! One Manifest with the Tracks of its fields loaded.

use std::collections::BTreeSet;
use std::sync::Arc;

use compactd_storage::{Error, ErrorKind, Result, Store};
use futures::future::try_join_all;

use crate::codec::cbor::{Cbor, Parsed};
use crate::codec::graph::{GraphTrack, is_fresh_graph};
use crate::codec::hash::Hash;
use crate::codec::manifest::{Manifest, Node};
use crate::codec::objects::Address;
use crate::codec::pages::{Page, Retain};
use crate::codec::replacement::Replacement;
use crate::codec::scalar::{ScalarTrack, ScalarType};
use crate::codec::spatial::{Layout, Modality, SpatialTrack};

#[derive(Clone)]
pub struct Snapshot {
    pub hash: Hash,
    pub manifest: Arc<Manifest>,
    /// In the order of the Manifest's active nodes.
    pub fields: Vec<FieldState>,
    /// Whether the registry has been changed from the stored one.
    pub is_revised: bool,
}

#[derive(Clone)]
pub struct FieldState {
    pub node: Node,
    pub content: Content,
    /// Whether `content` has been changed from the Track that `node` names.
    pub is_revised: bool,
    /// Whether deleted records have been dropped, which the field's earlier Tracks would keep alive.
    pub is_purged: bool,
}

#[derive(Clone)]
pub enum Content {
    Spatial(Arc<SpatialTrack>),
    Scalar(Arc<ScalarTrack>),
    /// A scalar field with hot items on top of this Track.
    Overlaid(Arc<ScalarTrack>),
    Graph(Arc<GraphTrack>),
    /// A kind of Track that has no fragments to merge.
    Opaque,
    Refused(Error),
}

/// What to do if the store denies us a field's index.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnDenial {
    /// Unless the previous snapshot has refused the same Track. What an unread branch needs cannot be known.
    Fail,
    /// As for damage, so that the other fields go on.
    RefuseField,
}

impl Snapshot {
    /// Reads only the Tracks and pages that `previous` does not have. A damaged field does not stop the others.
    pub async fn load(store: &Store, hash: Hash, previous: Option<&Snapshot>) -> Result<Snapshot> {
        Snapshot::load_with(store, hash, previous, OnDenial::Fail).await
    }

    pub async fn load_with(
        store: &Store,
        hash: Hash,
        previous: Option<&Snapshot>,
        on_denial: OnDenial,
    ) -> Result<Snapshot> {
        let manifest = match previous.filter(|previous| previous.hash == hash) {
            Some(previous) => previous.manifest.clone(),
            None => Arc::new(Manifest::load(store, hash).await?),
        };
        Snapshot::load_fields(store, hash, manifest, previous, on_denial, Retain::Entries).await
    }

    /// As [`Snapshot::load`], for a Manifest that has been read.
    pub async fn of_manifest(
        store: &Store,
        hash: Hash,
        manifest: Arc<Manifest>,
        previous: Option<&Snapshot>,
    ) -> Result<Snapshot> {
        Snapshot::load_fields(store, hash, manifest, previous, OnDenial::Fail, Retain::Entries).await
    }

    /// As [`Snapshot::of_manifest`], but only the counts and the flaws of its indexes may be relied on.
    pub async fn for_proof(
        store: &Store,
        hash: Hash,
        manifest: Arc<Manifest>,
        previous: &Snapshot,
    ) -> Result<Snapshot> {
        Snapshot::load_fields(store, hash, manifest, Some(previous), OnDenial::Fail, Retain::Counts).await
    }

    async fn load_fields(
        store: &Store,
        hash: Hash,
        manifest: Arc<Manifest>,
        previous: Option<&Snapshot>,
        on_denial: OnDenial,
        retain: Retain,
    ) -> Result<Snapshot> {
        let load_field = async |node: &Node| {
            let before = previous.and_then(|previous| previous.field_like(node)).filter(|before| !before.is_revised);
            let was_refused =
                before.is_some_and(|before| before.node == *node && matches!(before.content, Content::Refused(_)));
            let may_refuse = on_denial == OnDenial::RefuseField || was_refused;
            let content = match load_content(store, (hash, &manifest), node, before, retain).await {
                Err(error) if error.kind() == ErrorKind::Refused => Content::Refused(error),
                Err(error) if error.is_denial() && may_refuse => Content::Refused(error),
                loaded => loaded?,
            };
            Ok(FieldState { node: node.clone(), content, is_revised: false, is_purged: false })
        };
        let fields: Result<_> = try_join_all(manifest.tracks.active.iter().map(load_field)).await;
        Ok(Snapshot { hash, fields: fields?, manifest, is_revised: false })
    }

    pub fn field_like(&self, node: &Node) -> Option<&FieldState> {
        self.fields.iter().find(|field| field.node.is_same_field(node))
    }

    /// Why a field that loaded well must not be rewritten all the same.
    pub fn obstacle(&self, store: &Store, node: &Node) -> Option<&'static str> {
        if self.manifest.has_lockless_writers() && store.directory().is_some() {
            return Some("this Legacy Manifest is from release 0.0.3, whose writers move a local Ref without its lock");
        }
        self.manifest.tracks.obstacle(node)
    }
}

impl FieldState {
    /// The index pages of this field that are in the store.
    pub fn pages(&self) -> Vec<Hash> {
        match &self.content {
            Content::Spatial(track) => track.root().map(Page::stored).unwrap_or_default(),
            Content::Scalar(track) => track.root.as_ref().map(Page::stored).unwrap_or_default(),
            _ => Vec::new(),
        }
    }

    /// The Track under its pending scalar hot items, if it has any.
    pub fn overlay_base(&self) -> Option<Hash> {
        match &self.content {
            Content::Overlaid(base) => Some(base.loaded_from),
            _ => None,
        }
    }

    /// The hashes of its buckets or packs.
    pub fn fragments(&self) -> BTreeSet<Hash> {
        match &self.content {
            Content::Spatial(track) => track.entries().map(|entry| entry.bucket).collect(),
            Content::Scalar(track) | Content::Overlaid(track) => track.entries().map(|entry| entry.pack).collect(),
            _ => BTreeSet::new(),
        }
    }

    /// Applies each change whose inputs are still there, and says which those were.
    pub fn apply(&mut self, changes: &[&Replacement]) -> Parsed<Vec<bool>> {
        let (content, applied) = match &self.content {
            Content::Spatial(track) => {
                let changes: Vec<_> = changes.iter().map(|change| change.of_buckets()).collect::<Parsed<_>>()?;
                let (track, applied) = track.apply(&changes);
                (Content::Spatial(Arc::new(track)), applied)
            }
            Content::Scalar(track) => {
                let changes: Vec<_> = changes.iter().map(|change| change.of_packs()).collect::<Parsed<_>>()?;
                let (track, applied) = track.apply(&changes);
                (Content::Scalar(Arc::new(track)), applied)
            }
            _ => return Ok(vec![false; changes.len()]),
        };
        if applied.contains(&true) {
            (self.content, self.is_revised) = (content, true);
        }
        Ok(applied)
    }
}

async fn load_content(
    store: &Store,
    (hash, manifest): (Hash, &Manifest),
    node: &Node,
    before: Option<&FieldState>,
    retain: Retain,
) -> Result<Content> {
    let (modality, track) = (node.key.modality.as_str(), node.key.address);
    let damaged = |cause| Address::manifest(hash).damaged(cause);
    let is_unchanged = before.is_some_and(|before| before.node == *node);
    let before = before.map(|before| &before.content);

    if let Some(parsed) = Modality::parse(modality) {
        let registered = manifest.registry.find(modality);
        let compressor = registered
            .map_or(Ok(None), |entry| entry.get_optional("vector_compressor", Cbor::address))
            .map_err(damaged)?;
        let before = match before {
            Some(Content::Spatial(before)) if before.layout.compressor == compressor => Some(before),
            _ => None,
        };
        let spatial_index = manifest.spatial_index(node);
        let layout = match before {
            Some(before) if is_unchanged && before.layout.spatial_index == spatial_index => {
                return Ok(Content::Spatial(before.clone()));
            }
            Some(before) => before.layout,
            None => Layout::load(store, parsed, compressor).await?,
        };
        let dir = node.dir().map_err(damaged)?;
        let stored = dir.load_track(store, track, Some(node.coverage)).await?;
        let loaded =
            SpatialTrack::load(store, dir, layout.under_index(spatial_index), &stored, before.map(Arc::as_ref), retain)
                .await?;
        return Ok(Content::Spatial(Arc::new(loaded)));
    }

    if is_fresh_graph(modality) {
        let index =
            manifest.registry.get(modality, |entry| entry.get("graph_index", Cbor::address)).map_err(damaged)?;
        let dir = node.dir().map_err(damaged)?;
        let stored = dir.load_track(store, track, Some(node.coverage)).await?;
        return Ok(Content::Graph(Arc::new(GraphTrack::load(store, dir, &stored, index).await?)));
    }

    let Some(value_type) = ScalarType::of_modality(modality) else { return Ok(Content::Opaque) };
    let before = match before {
        Some(Content::Scalar(before)) if is_unchanged => return Ok(Content::Scalar(before.clone())),
        Some(Content::Scalar(before) | Content::Overlaid(before)) => Some(before.as_ref()),
        _ => None,
    };
    let dir = node.dir().map_err(damaged)?;
    let stored = dir.load_track(store, track, Some(node.coverage)).await?;
    if stored.index.get("form", Cbor::text) == Ok("hot-overlay-v1") {
        let base = stored.check_coverage(None).and_then(|()| stored.index.get("base_track", Cbor::address));
        let base = dir.load_track(store, base.map_err(|cause| stored.address.damaged(cause))?, None).await?;
        return Ok(Content::Overlaid(Arc::new(
            ScalarTrack::load(store, dir, value_type, &base, before, retain).await?,
        )));
    }
    Ok(Content::Scalar(Arc::new(ScalarTrack::load(store, dir, value_type, &stored, before, retain).await?)))
}
