//! `publish_to`: a second Ref that holds the source Ref's data, compacted.
//!
//! Its Manifest is always a child of a source Manifest, which it names. The difference between the two is thus the
//! merges done so far, and is applied to each newer source Manifest as any edit is. Nothing else is stored.

use compactd_storage::{Error, ErrorKind, Result, Store};

use crate::codec::change::Change;
use crate::codec::hash::Hash;
use crate::codec::manifest::Node;
use crate::codec::replacement::Replacement;
use crate::codec::scalar::Repack;
use crate::version::snapshot::{Content, Snapshot};

/// The second Ref as it is now.
pub struct Mirror {
    pub snapshot: Snapshot,
    /// The source Manifest that it reflects.
    pub source: Hash,
    merges: Vec<(Node, Vec<Replacement>)>,
}

impl Mirror {
    /// `known` is any snapshot of the source, to save reading its pages again.
    pub async fn load(
        store: &Store,
        (source_name, name): (&str, &str),
        hash: Hash,
        known: Option<&Snapshot>,
        previous: Option<&Mirror>,
    ) -> Result<Mirror> {
        let snapshot = Snapshot::load(store, hash, previous.map(|previous| &previous.snapshot).or(known)).await?;
        let Some((_, source)) = snapshot.manifest.mirrored(name).filter(|(mirrored, _)| *mirrored == source_name)
        else {
            let advice = "choose another name for `publish_to`, or delete that Ref";
            return Err(Error::refused(format!(
                "the Ref `{name}` is not compactd's copy of `{source_name}`, or something else has written to it; {advice}"
            )));
        };
        let merges = match Snapshot::load(store, source, known).await {
            Ok(original) => differences(&original, &snapshot),
            // Garbage collection took it. The merges have to be done again, but nothing is lost.
            Err(error) if error.kind() == ErrorKind::Refused => Vec::new(),
            Err(error) => return Err(error),
        };
        Ok(Mirror { snapshot, source, merges })
    }

    /// Applies the merges so far to a newer snapshot of the source.
    pub fn carry_over(&self, store: &Store, view: &mut Snapshot) -> Result<()> {
        for (node, changes) in &self.merges {
            let is_free = view.field_like(node).is_some_and(|field| view.obstacle(store, &field.node).is_none());
            if let Some(field) = view.fields.iter_mut().find(|field| is_free && field.node.is_same_field(node)) {
                field.apply(&changes.iter().collect::<Vec<_>>()).map_err(Error::refused)?;
            }
        }
        Ok(())
    }
}

/// Each change covers a whole group. Only then do both of its sides hold the same records.
fn differences(original: &Snapshot, compacted: &Snapshot) -> Vec<(Node, Vec<Replacement>)> {
    let changed = compacted.fields.iter().filter_map(|after| {
        Some((original.field_like(&after.node).filter(|before| before.node != after.node)?, after))
    });
    let changes = changed.map(|(before, after)| {
        let changes = match (&before.content, &after.content) {
            (Content::Spatial(before), Content::Spatial(after)) => {
                let changes = before.cells().map(|cell| Change { remove: before.cell(cell), add: after.cell(cell) });
                changes
                    .filter(|change| change.remove != change.add)
                    .map(|change| Replacement::Listed(change.to_value()))
                    .collect()
            }
            (Content::Scalar(before), Content::Scalar(after)) => {
                vec![Replacement::Packed(Repack::new(before.entries(), after.entries().collect()))]
            }
            _ => Vec::new(),
        };
        (after.node.clone(), changes)
    });
    changes.collect()
}
