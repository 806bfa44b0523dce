//! Turns revisions into the objects of the next commit: pages, Tracks and one Manifest.

use std::collections::BTreeSet;
use std::sync::Arc;

use compactd_storage::{Error, Result, Store, TaskIo};

use crate::codec::cbor;
use crate::codec::hash::Hash;
use crate::codec::manifest::{LINEAGE_LIMIT, Manifest};
use crate::codec::objects::NewObject;
use crate::edit::revision::Revision;
use crate::lineage::Cutting;
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// Applies each revision, to the field at its position, if that still has its inputs. Says which those were.
pub fn apply_revisions(snapshot: &mut Snapshot, revisions: &[(usize, &Revision)]) -> Result<Vec<bool>> {
    let mut applied = vec![false; revisions.len()];
    for (position, field) in snapshot.fields.iter_mut().enumerate() {
        let own = revisions.iter().enumerate().filter(|(_, (target, _))| *target == position);
        let own: Vec<(usize, &Revision)> = own.map(|(index, (_, revision))| (index, *revision)).collect();
        if own.is_empty() {
            continue;
        }
        if let Content::Overlaid(base) = &field.content
            && own.iter().any(|(_, revision)| revision.flushed.is_some())
        {
            field.content = Content::Scalar(base.clone());
        }
        let changes: Vec<_> = own.iter().filter_map(|(_, revision)| revision.change.as_ref()).collect();
        let outcomes =
            field.apply(&changes).map_err(|cause| Error::refused(format!("an edit cannot be read: {cause}")))?;
        let mut outcomes = outcomes.into_iter();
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
    /// Whether a field that keeps its Track has lost its ancestry.
    pub is_cut_in_place: bool,
}

impl Draft {
    pub fn new(snapshot: &Snapshot, cutting: &Cutting) -> Result<Draft> {
        let mut manifest = Manifest::clone(&snapshot.manifest);
        manifest.parents = vec![snapshot.hash];
        let mut draft =
            Draft { manifest, objects: Vec::new(), has_changes: snapshot.is_revised, is_cut_in_place: false };
        let (mut cuttable, mut purged) = (Vec::new(), Vec::new());
        for field in snapshot.fields.iter().filter(|field| field.is_revised) {
            let refuse = |cause| Error::refused(format!("field `{}`: {cause}", field.node.key.field));
            let (index, coverage) = match &field.content {
                Content::Spatial(track) => track.encode(&mut draft.objects),
                Content::Scalar(track) => track.encode(&mut draft.objects).map_err(refuse)?,
                Content::Graph(track) => (cbor::list(track.pages.iter().map(|&page| cbor::list([page]))), None),
                _ => continue,
            };
            let coverage = coverage.unwrap_or(field.node.coverage);
            let track = field.node.dir().map_err(refuse)?.new_track(coverage, index);
            if track.address.hash != field.node.key.address {
                let is_new = draft.manifest.advance(&field.node, track.address.hash, coverage);
                draft.objects.push(track);
                draft.has_changes = true;
                // A Track that the field has had before keeps its ancestry, which other Refs may share.
                if is_new && matches!(field.content, Content::Graph(_)) {
                    // The SDK's own pruning may lead back to the old Track, and it fails if the lineage has that.
                    draft.manifest.tracks.replace_parent(&field.node);
                } else if is_new {
                    cuttable.push(&field.node);
                    purged.extend(field.is_purged.then_some(&field.node));
                }
            }
        }
        draft.skip_pages_of(snapshot);
        let tracks = &mut draft.manifest.tracks;
        tracks.cut(&purged, &BTreeSet::new());
        let used = tracks.lineage_used();
        let is_over = |share: f64| used.is_some_and(|used| used as f64 > share * LINEAGE_LIMIT as f64);
        if is_over(cutting.share_for_new_tracks) {
            tracks.cut(&cuttable, &BTreeSet::new());
        }
        if is_over(cutting.share) {
            draft.is_cut_in_place = cutting.cut_in_place(tracks);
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
    let io = TaskIo::for_metadata(store);
    for object in objects {
        io.put(object.address.key.clone(), &object.bytes).await?;
    }
    io.settle().await
}
