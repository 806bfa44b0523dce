//! A snapshot as the pipeline sees it.

use compactd_storage::{Field, Groups, Store};

use crate::codec::scalar::ScalarType;
use crate::codec::spatial::Modality;
use crate::upkeep::health::ACTION_METRIC;
use crate::version::snapshot::{Content, FieldState, Snapshot};

pub fn describe(store: &Store, snapshot: &Snapshot) -> Vec<Field> {
    snapshot.fields.iter().map(|field| describe_field(store, snapshot, field)).collect()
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
        advice_metric: Some(&ACTION_METRIC),
        ..Field::default()
    };
    match &field.content {
        Content::Spatial(track) => {
            described.groups = Groups::of(track.clone());
            described.cells = described.groups.len() as u64;
        }
        Content::Scalar(track) => (described.groups, described.cells) = (track.groups().into(), track.values() as u64),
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

/// For a Ref that is the `publish_to` copy of `source`, and so is not compacted by itself.
pub fn leave_to_source(fields: &mut [Field], source: &str) {
    for field in fields {
        field.groups.hold(|_| true);
        field.skipped = Some(format!("this Ref is the `publish_to` of `{source}`; compact that one"));
    }
}
