//! Turns edits into the objects of the next commit: pages, Tracks and one Manifest.

use std::collections::BTreeSet;
use std::sync::Arc;

use compactd_storage::{Edit, Error, JobIo, Result, Store};

use crate::cbor::{self, Parsed};
use crate::hash::Hash;
use crate::manifest::{LINEAGE_LIMIT, Manifest};
use crate::objects::NewObject;
use crate::revision::Revision;
use crate::snapshot::{Content, FieldState, Snapshot};
use crate::tombstones;

/// Applies each edit that still fits `snapshot`, and says which those were.
pub async fn apply_edits(store: &Store, snapshot: &mut Snapshot, edits: &[Edit]) -> Result<Vec<bool>> {
    let unreadable = |cause| Error::refused(format!("an edit cannot be read: {cause}"));
    let revisions: Vec<_> =
        edits.iter().map(|edit| Revision::decode(&edit.detail)).collect::<Parsed<_>>().map_err(unreadable)?;
    let mut applied = vec![false; edits.len()];
    for position in 0..snapshot.fields.len() {
        let field = &snapshot.fields[position];
        let key = &field.node.key;
        let is_own = |&index: &usize| {
            edits[index].field == key.field
                && revisions[index].0 == key.modality
                && revisions[index].1.fits(&snapshot.manifest, field)
        };
        let mut own: Vec<(usize, &Revision)> =
            (0..edits.len()).filter(is_own).map(|index| (index, &revisions[index].1)).collect();
        for earlier in own.iter().filter_map(|(_, revision)| revision.under_tombstones).collect::<BTreeSet<_>>() {
            if !tombstones::still_hold(store, earlier, &snapshot.manifest, key.timeline).await? {
                own.retain(|(_, revision)| revision.under_tombstones != Some(earlier));
            }
        }
        if own.is_empty() || snapshot.obstacle(store, &field.node).is_some() {
            continue;
        }

        let field = &mut snapshot.fields[position];
        if let Content::Overlaid(base) = &field.content
            && own.iter().any(|(_, revision)| revision.flushed.is_some())
        {
            field.content = Content::Scalar(base.clone());
        }
        let changes: Vec<_> = own.iter().filter_map(|(_, revision)| revision.change.as_ref()).collect();
        let mut outcomes = field.apply(&changes).map_err(unreadable)?.into_iter();
        for (index, revision) in own {
            applied[index] = revision.change.is_none() || outcomes.next() == Some(true);
            if applied[index] && !revision.is_plain_merge() {
                snapshot.is_revised |= revision.finish(Arc::make_mut(&mut snapshot.manifest), field);
            }
        }
    }
    Ok(applied)
}

/// The child of a snapshot's Manifest, with the snapshot's revised fields.
pub struct Draft {
    pub manifest: Manifest,
    objects: Vec<NewObject>,
    pub has_changes: bool,
}

impl Draft {
    /// The changed fields lose their ancestry if the lineage would pass `cut_share` of its limit.
    pub fn new(snapshot: &Snapshot, cut_share: f64) -> Result<Draft> {
        let mut manifest = Manifest::clone(&snapshot.manifest);
        manifest.parents = vec![snapshot.hash];
        let mut draft = Draft { manifest, objects: Vec::new(), has_changes: false };
        let (mut changed, mut purged) = (Vec::new(), Vec::new());
        for field in snapshot.fields.iter().filter(|field| field.is_revised) {
            let refuse = |cause| Error::refused(format!("field `{}`: {cause}", field.node.key.field));
            let (index, coverage) = match &field.content {
                // The releases that write Legacy Manifests cannot read pages.
                Content::Spatial(track) => track.encode(!snapshot.manifest.tracks.is_legacy(), &mut draft.objects),
                Content::Scalar(track) => track.encode(&mut draft.objects).map_err(refuse)?,
                Content::Graph(track) => (cbor::list(track.pages.iter().map(|&page| cbor::list([page]))), None),
                _ => continue,
            };
            let coverage = coverage.unwrap_or(field.node.coverage);
            let track = field.node.dir().map_err(refuse)?.new_track(coverage, index);
            if track.address.hash != field.node.key.address {
                draft.manifest.advance(&field.node, track.address.hash, coverage);
                draft.objects.push(track);
                changed.push(&field.node);
                purged.extend(field.is_purged.then_some(&field.node));
            }
        }
        draft.skip_pages_of(snapshot);
        draft.has_changes = !changed.is_empty() || snapshot.is_revised;
        let tracks = &mut draft.manifest.tracks;
        tracks.cut(&purged);
        if tracks.lineage_used().is_some_and(|used| used as f64 > cut_share * LINEAGE_LIMIT as f64) {
            tracks.cut(&changed);
            if let Some(used) = tracks.lineage_used().filter(|used| *used > LINEAGE_LIMIT) {
                return Err(Error::refused(format!(
                    "the lineage would take {used} bytes, and the SDK cannot open more than {LINEAGE_LIMIT}"
                )));
            }
        }
        Ok(draft)
    }

    /// Leaves out the pages that `stored` shows to be in the store.
    pub fn skip_pages_of(&mut self, stored: &Snapshot) {
        let pages: BTreeSet<Hash> = stored.fields.iter().flat_map(FieldState::pages).collect();
        self.objects.retain(|object| !pages.contains(&object.address.hash));
    }

    /// The Manifest's hash, and everything that has to be written before a Ref may point at it.
    pub fn encode(mut self, now_nanos: u64, operation: &str) -> (Hash, Vec<NewObject>) {
        let manifest = self.manifest.encode(now_nanos, operation);
        let hash = manifest.address.hash;
        self.objects.push(manifest);
        (hash, self.objects)
    }
}

pub async fn write_objects(store: &Store, objects: &[NewObject]) -> Result<()> {
    let io = JobIo::for_metadata(store);
    for object in objects {
        io.put(object.address.key.clone(), &object.bytes).await?;
    }
    io.settle().await
}
