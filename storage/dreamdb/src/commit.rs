//! Turns edits into the objects of the next commit: pages, Tracks and one Manifest.

use compactd_storage::{Edit, Error, JobIo, Result, Store};

use crate::cbor::{self, Cbor, Parsed};
use crate::hash::Hash;
use crate::manifest::Manifest;
use crate::objects::NewObject;
use crate::snapshot::{Content, Snapshot};

/// Applies each edit whose inputs `snapshot` still has, and says which those were.
pub fn apply_edits(store: &Store, snapshot: &mut Snapshot, edits: &[Edit]) -> Result<Vec<bool>> {
    let unreadable = |cause| Error::refused(format!("an edit cannot be read: {cause}"));
    let details: Vec<_> =
        edits.iter().map(|edit| cbor::decode(&edit.detail)).collect::<Parsed<_>>().map_err(unreadable)?;
    let mut applied = vec![false; edits.len()];
    for position in 0..snapshot.fields.len() {
        let node = &snapshot.fields[position].node;
        let is_own = |&index: &usize| {
            edits[index].field == node.key.field && details[index].get("modality", Cbor::text) == Ok(&node.key.modality)
        };
        let own: Vec<usize> = (0..edits.len()).filter(is_own).collect();
        if own.is_empty() || snapshot.obstacle(store, node).is_some() {
            continue;
        }
        let changes: Vec<_> =
            own.iter().map(|&index| details[index].get("change", Ok)).collect::<Parsed<_>>().map_err(unreadable)?;
        let outcomes = snapshot.fields[position].apply(&changes).map_err(unreadable)?;
        own.into_iter().zip(outcomes).for_each(|(index, outcome)| applied[index] |= outcome);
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
    pub fn new(snapshot: &Snapshot) -> Result<Draft> {
        let mut manifest = Manifest::clone(&snapshot.manifest);
        manifest.parents = vec![snapshot.hash];
        let mut draft = Draft { manifest, objects: Vec::new(), has_changes: false };
        for field in snapshot.fields.iter().filter(|field| field.is_revised) {
            let refuse = |cause| Error::refused(format!("field `{}`: {cause}", field.node.key.field));
            let (index, coverage) = match &field.content {
                // The releases that write Legacy Manifests cannot read pages.
                Content::Spatial(track) => track.encode(!snapshot.manifest.tracks.is_legacy(), &mut draft.objects),
                Content::Scalar(track) => track.encode(&mut draft.objects).map_err(refuse)?,
                _ => continue,
            };
            let coverage = coverage.unwrap_or(field.node.coverage);
            let track = field.node.dir().map_err(refuse)?.new_track(coverage, index);
            if track.address.hash != field.node.key.address {
                draft.manifest.advance(&field.node, track.address.hash, coverage);
                draft.objects.push(track);
                draft.has_changes = true;
            }
        }
        draft.manifest.tracks.check_limit().map_err(Error::refused)?;
        Ok(draft)
    }

    /// Writes everything durably, and returns the Manifest's hash. No Ref points at it yet.
    pub async fn write(mut self, store: &Store, now_nanos: u64, operation: &str) -> Result<Hash> {
        let manifest = self.manifest.encode(now_nanos, operation);
        let hash = manifest.address.hash;
        self.objects.push(manifest);
        write_objects(store, self.objects).await?;
        Ok(hash)
    }
}

pub async fn write_objects(store: &Store, objects: Vec<NewObject>) -> Result<()> {
    let io = JobIo::for_metadata(store);
    for object in objects {
        io.put(object.address.key, &object.bytes).await?;
    }
    io.settle().await
}
