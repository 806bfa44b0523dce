//! The body of an edit: the revision of one field, or the flush of all hot shards, which applies whole or not at all.

use bytes::Bytes;
use ciborium::Value;
use compactd_storage::{Edit, Error, Result, varint};

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::manifest::Node;
use crate::edit::revision::Revision;
use crate::version::snapshot::Snapshot;

/// No CBOR starts with this byte. The length of the CBOR follows it, then that, and then the appendix of the revisions.
const HAS_APPENDIX: u8 = 0xff;

pub struct Patch {
    pub revisions: Vec<(Target, Revision)>,
    /// Applies only if no hot shard is left afterwards.
    pub takes_all_shards: bool,
}

/// A field of one dataset. A dataset that is made anew has another timeline, even with the same schema and rows.
pub struct Target {
    field: String,
    modality: String,
    timeline: Option<Hash>,
}

impl Target {
    pub fn of(node: &Node) -> Target {
        Target { field: node.key.field.clone(), modality: node.key.modality.clone(), timeline: Some(node.key.timeline) }
    }

    pub fn position_in(&self, snapshot: &Snapshot) -> Option<usize> {
        snapshot.fields.iter().position(|field| {
            let key = &field.node.key;
            key.field == self.field && key.modality == self.modality && Some(key.timeline) == self.timeline
        })
    }
}

impl Patch {
    /// One revision is a map, and a flush of all shards a list of those.
    pub fn encode(self) -> Bytes {
        let (mut revisions, mut appendix) = (Vec::new(), Vec::new());
        for (target, revision) in self.revisions {
            let mut stored = revision.into_value(&mut appendix);
            stored.set("field", target.field);
            stored.set("modality", target.modality);
            stored.set("timeline", target.timeline.map_or(Value::Null, Value::from));
            revisions.push(stored);
        }
        let is_list = self.takes_all_shards || revisions.len() != 1;
        let encoded = cbor::encode(if is_list { Value::Array(revisions) } else { revisions.remove(0) });
        if appendix.is_empty() {
            return encoded.into();
        }
        let mut start = vec![HAS_APPENDIX];
        varint::put_slice(&mut start, &encoded);
        appendix.insert(0, start.into());
        appendix.concat().into()
    }

    pub fn of(edit: &Edit) -> Result<Patch> {
        Patch::parse(edit).map_err(|cause| Error::refused(format!("an edit cannot be read: {cause}")))
    }

    fn parse(edit: &Edit) -> Parsed<Patch> {
        let (encoded, mut appendix) = match edit.detail.strip_prefix(&[HAS_APPENDIX]) {
            Some(mut rest) => (varint::take_slice(&mut rest).ok_or("it ends early")?, edit.detail.slice_ref(rest)),
            None => (&edit.detail[..], Bytes::new()),
        };
        let (stored, takes_all_shards) = match cbor::decode(encoded)? {
            Value::Array(revisions) => (revisions, true),
            revision => (vec![revision], false),
        };
        // The first release's job results name only the modality. Their outputs lie under the timeline.
        let output_timeline = edit.outputs.first().and_then(|output| output.key.as_str().split('/').next());
        let mut revisions = Vec::new();
        for mut stored in stored {
            let target = Target {
                field: stored.get_optional("field", Cbor::text)?.unwrap_or(&edit.field).to_owned(),
                modality: stored.get("modality", Cbor::text)?.to_owned(),
                timeline: stored.get_optional("timeline", Cbor::address)?.or(output_timeline.and_then(Hash::from_text)),
            };
            for key in ["field", "modality", "timeline"] {
                stored.remove(key);
            }
            revisions.push((target, Revision::parse(stored, &mut appendix)?));
        }
        if !appendix.is_empty() {
            return Err(format!("{} stray bytes follow it", appendix.len()));
        }
        Ok(Patch { revisions, takes_all_shards })
    }

    /// The revisions with the positions of their fields, if the Manifest is as they all need it.
    pub fn placed_in(&self, snapshot: &Snapshot) -> Option<Vec<(usize, &Revision)>> {
        let has_shard = |node: &&Node| hot_shard::address(&snapshot.manifest, node).is_some();
        if self.takes_all_shards
            && snapshot.manifest.tracks.active.iter().filter(has_shard).count() != self.revisions.len()
        {
            return None;
        }
        let mut placed = Vec::new();
        for (target, revision) in &self.revisions {
            let position = target.position_in(snapshot)?;
            revision.fits(&snapshot.manifest, &snapshot.fields[position]).then_some(())?;
            placed.push((position, revision));
        }
        Some(placed)
    }
}
