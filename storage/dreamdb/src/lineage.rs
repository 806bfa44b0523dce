//! Which ancestries may be cut from the lineage, and how.
//!
//! A field that gets a new Track can start afresh with it. A field whose Track stays can be cut *in place*, which
//! rewrites no data. One Track must have one ancestry on all Refs that may be merged, so that waits while a branch has
//! the same Track.

use std::collections::BTreeSet;

use compactd_storage::{Field, Lineage, Uncuttable};

use crate::branches::Holds;
use crate::codec::hash::Hash;
use crate::codec::manifest::{Ancestry, LINEAGE_LIMIT, Node, Tracks};
use crate::settings::Settings;
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// A cut that frees less than this is not worth a commit or a merge of its own.
const WORTHWHILE_CUT: u64 = LINEAGE_LIMIT / 50;
/// More than one node and its edge take.
const COMMIT_BYTES: u64 = 2048;
/// The kinds of field without fragments that the SDK is known to read, extend and merge after a cut in place.
const CUTTABLE_KINDS: [&str; 2] = ["image.", "array."];

/// What a commit does about the lineage.
pub struct Cutting {
    /// Ancestries are cut once the lineage passes this share of its limit.
    pub share: f64,
    /// The same for the fields that get a new Track.
    pub share_for_new_tracks: f64,
    /// The least that a cut in place has to free.
    least_gain: u64,
    /// The fields that may be cut even if their Tracks stay.
    in_place: Vec<Node>,
    /// The Tracks under pending hot items, which the SDK looks up in the lineage.
    overlay_bases: BTreeSet<Hash>,
}

impl Cutting {
    /// As the SDK commits.
    pub const NEVER: Cutting = Cutting::of_new_tracks(1.0);

    /// Cuts only the fields that the commit gives a new Track.
    pub const fn of_new_tracks(share: f64) -> Cutting {
        Cutting {
            share,
            share_for_new_tracks: share,
            least_gain: WORTHWHILE_CUT,
            in_place: Vec::new(),
            overlay_bases: BTreeSet::new(),
        }
    }

    /// Cuts all that is safe to cut.
    pub fn of_all(share: f64, snapshot: &Snapshot, holds: &Holds) -> Cutting {
        let is_free =
            |field: &&FieldState| why_not_in_place(snapshot, field).is_none() && holds.on_cut(field).is_none();
        let in_place = snapshot.fields.iter().filter(is_free).map(|field| field.node.clone()).collect();
        Cutting { in_place, overlay_bases: overlay_bases(snapshot), ..Cutting::of_new_tracks(share) }
    }

    /// Cuts all that is safe to cut, however little that is: a few nodes can keep a whole field's old buckets alive.
    pub fn for_space(snapshot: &Snapshot, holds: &Holds) -> Cutting {
        Cutting { least_gain: 1, ..Cutting::of_all(0.0, snapshot, holds) }
    }

    /// Cuts those of its fields that still have the same Track, if that frees enough. Returns whether it did.
    pub fn cut_in_place(&self, tracks: &mut Tracks) -> bool {
        let unchanged: Vec<&Node> = self.in_place.iter().filter(|node| tracks.active.contains(node)).collect();
        if unchanged.is_empty() {
            return false;
        }
        let mut after = tracks.clone();
        after.cut(&unchanged, &self.overlay_bases);
        let freed = tracks.lineage_used().unwrap_or(0).saturating_sub(after.lineage_used().unwrap_or(0));
        if freed < self.least_gain {
            return false;
        }
        *tracks = after;
        true
    }
}

fn overlay_bases(snapshot: &Snapshot) -> BTreeSet<Hash> {
    snapshot.fields.iter().filter_map(FieldState::overlay_base).collect()
}

/// Why the field cannot be cut in place, even if there were no branches.
fn why_not_in_place(snapshot: &Snapshot, field: &FieldState) -> Option<&'static str> {
    let is_known_kind = CUTTABLE_KINDS.iter().any(|kind| field.node.key.modality.starts_with(kind));
    let tracks = &snapshot.manifest.tracks;
    tracks.why_uncuttable(&field.node).or(match field.content {
        Content::Spatial(_) | Content::Scalar(_) | Content::Overlaid(_) => None,
        Content::Opaque if is_known_kind => None,
        Content::Opaque | Content::Graph(_) => Some("a cut is not known to be safe for this kind of field"),
        Content::Refused(_) => Some("the field cannot be read"),
    })
}

/// Whether a merge could give the field a new Track.
fn can_be_rewritten(field: &Field) -> bool {
    field.groups.with_at_least(2).any(|group| group.fragments.iter().filter(|fragment| !fragment.is_held).count() > 1)
}

/// Measures the lineage, and notes in each of `fields` what that means for it. `holds` is `None` if the Ref is not
/// ours to move. The fragments that branches hold must have been marked.
pub fn assess(
    snapshot: &Snapshot,
    fields: &mut [Field],
    settings: &Settings,
    holds: Option<&Holds>,
) -> Option<Lineage> {
    let tracks = &snapshot.manifest.tracks;
    let used = tracks.lineage_used()?;
    let is_over_share = used as f64 > settings.lineage_cut_share * LINEAGE_LIMIT as f64;
    let cuttable = snapshot.fields.iter().filter(|field| why_not_in_place(snapshot, field).is_none());
    let cuttable: Vec<&Node> = cuttable.map(|field| &field.node).collect();
    let ancestries = tracks.ancestries(&cuttable, &overlay_bases(snapshot));
    let freed_at_best: u64 = ancestries.values().map(|ancestry| ancestry.bytes - ancestry.kept_bytes).sum();
    let stays_full = used.saturating_sub(freed_at_best) + COMMIT_BYTES > LINEAGE_LIMIT;

    let mut lineage = Lineage { used, limit: LINEAGE_LIMIT, floor: used, ..Lineage::default() };
    for (field, described) in snapshot.fields.iter().zip(fields) {
        let Ancestry { bytes, kept_bytes } = ancestries.get(described.name.as_str()).copied().unwrap_or_default();
        let freed = bytes - kept_bytes;
        if let Some(reason) = why_not_in_place(snapshot, field) {
            described.uncuttable = Some(Uncuttable { bytes, reason: reason.to_owned() });
            if stays_full && !described.groups.is_empty() {
                described.refused = Some("the lineage is full, and this field's ancestry cannot be cut".to_owned());
            }
            continue;
        }
        if kept_bytes > 0 && field.overlay_base().is_none() {
            let reason = "a layer descends from its earlier Tracks".to_owned();
            described.uncuttable = Some(Uncuttable { bytes: kept_bytes, reason });
        }
        let branch_note = holds.and_then(|holds| holds.on_cut(field));
        if holds.is_some() && branch_note.is_none() {
            lineage.floor = lineage.floor.saturating_sub(freed);
        } else if can_be_rewritten(described) && settings.publish_to.is_none() {
            described.wants_rewrite = is_over_share && freed >= WORTHWHILE_CUT;
        } else if let Some(reason) = branch_note.filter(|_| freed > 0) {
            lineage.held_by_branches += freed;
            described.uncuttable = Some(Uncuttable { bytes, reason });
        } else if freed > 0 {
            let reason = "with `publish_to`, only `cut_source_lineage` lets compactd move the source".to_owned();
            described.uncuttable = Some(Uncuttable { bytes, reason });
        }
    }
    // The source of a `publish_to` Ref is moved only when its lineage would otherwise fill.
    lineage.is_cut_due = is_over_share && used - lineage.floor >= WORTHWHILE_CUT && settings.publish_to.is_none();
    Some(lineage)
}
