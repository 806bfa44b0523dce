//! A snapshot as the pipeline sees it.

use compactd_storage::{Field, Lineage, Store, Uncuttable};

use crate::manifest::{Ancestry, LINEAGE_LIMIT};
use crate::scalar::ScalarType;
use crate::snapshot::{Content, FieldState, Snapshot};
use crate::spatial::Modality;

/// A cut that frees less than this is not worth a merge of its own.
const WORTHWHILE_CUT: u64 = LINEAGE_LIMIT / 50;
/// More than one node and its edge take.
const COMMIT_BYTES: u64 = 2048;

pub fn describe(store: &Store, snapshot: &Snapshot, cut_share: f64) -> (Vec<Field>, Option<Lineage>) {
    let tracks = &snapshot.manifest.tracks;
    let mut fields: Vec<Field> = snapshot.fields.iter().map(|field| describe_field(store, snapshot, field)).collect();
    let Some(used) = tracks.lineage_used() else { return (fields, None) };

    let why_uncuttable = |field: &FieldState| match field.content {
        Content::Opaque => Some("its Track is never rewritten, and only a rewrite can cut safely"),
        _ => tracks.why_uncuttable(&field.node),
    };
    let cuttable: Vec<_> =
        snapshot.fields.iter().filter(|field| why_uncuttable(field).is_none()).map(|field| &field.node).collect();
    let ancestries = tracks.ancestries(&cuttable);
    let freed: u64 = ancestries.values().map(|ancestry| ancestry.bytes - ancestry.kept_bytes).sum();
    for (field, described) in snapshot.fields.iter().zip(&mut fields) {
        let Ancestry { bytes, kept_bytes } = ancestries.get(described.name.as_str()).copied().unwrap_or_default();
        let reason = why_uncuttable(field);
        described.wants_rewrite =
            used as f64 > cut_share * LINEAGE_LIMIT as f64 && bytes - kept_bytes >= WORTHWHILE_CUT;
        if reason.is_some() && !described.groups.is_empty() && used.saturating_sub(freed) + COMMIT_BYTES > LINEAGE_LIMIT
        {
            described.refused = Some("the lineage is full, and this field's ancestry cannot be cut".to_owned());
        }
        let reason = reason.or((kept_bytes > 0).then_some("a layer descends from its earlier Tracks"));
        described.uncuttable = reason.map(|reason| Uncuttable { bytes: kept_bytes, reason });
    }
    (fields, Some(Lineage { used, limit: LINEAGE_LIMIT }))
}

fn describe_field(store: &Store, snapshot: &Snapshot, field: &FieldState) -> Field {
    let key = &field.node.key;
    let kind = match (Modality::parse(&key.modality), ScalarType::of_modality(&key.modality)) {
        (Some(_), _) => "embedding",
        (_, Some(_)) => "scalar",
        _ => Field::OTHER,
    };
    let mut described = Field {
        name: key.field.clone(),
        modality: key.modality.clone(),
        kind,
        advices: crate::upkeep::health::ACTIONS,
        ..Field::default()
    };
    match &field.content {
        Content::Spatial(track) => {
            described.groups = track.groups();
            described.cells = described.groups.len() as u64;
        }
        Content::Scalar(track) => (described.groups, described.cells) = (track.groups(), track.values() as u64),
        Content::Graph(_) => described.kind = "graph",
        Content::Overlaid(_) => described.skipped = Some("hot items are pending; flush them first".to_owned()),
        Content::Opaque => described.skipped = Some("this kind of field has no fragments to merge".to_owned()),
        Content::Refused(error) => described.refused = Some(error.to_string()),
    }
    if !described.groups.is_empty() {
        described.refused = snapshot.obstacle(store, &field.node).map(str::to_owned);
    }
    described
}
