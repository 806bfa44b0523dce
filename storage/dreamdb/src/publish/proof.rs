//! The check before a publish. It reads what was written from the store, decodes it with the code of `verify`, and
//! compares it with what the edits asked for.

use std::sync::Arc;

use compactd_storage::{Error, ErrorKind, Result, RowCount, Store, TaskIo};
use futures::future::join_all;

use crate::codec::cbor::{self, Cbor, Parsed};
use crate::codec::graph::GraphTrack;
use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::manifest::Manifest;
use crate::codec::pages::count_entries;
use crate::codec::replacement::Replacement;
use crate::codec::scalar;
use crate::edit::revision::Revision;
use crate::verify::{self, fragments};
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// Decodes the buckets, packs or graph pages that `revision` adds to `field`, and counts their rows.
pub async fn check_outputs(io: &TaskIo, field: &FieldState, revision: &Revision) -> Result<RowCount> {
    let mut rows = RowCount::default();
    match &field.content {
        Content::Spatial(track) => {
            let new_index = revision.new_index.as_ref().map(|(index, _)| *index);
            let track = track.under_index(new_index.or(revision.under_index));
            let change = revision.change.as_ref().map(Replacement::of_buckets).transpose().map_err(Error::refused)?;
            for entry in change.map(|change| change.add).unwrap_or_default() {
                let stored = fragments::check_bucket(io, &track, &entry).await;
                stored.objects.into_iter().try_for_each(|(_, outcome)| outcome.map(drop))?;
                rows += stored.rows;
            }
        }
        Content::Scalar(track) | Content::Overlaid(track) => {
            let change = revision.change.as_ref().map(Replacement::of_packs).transpose().map_err(Error::refused)?;
            let added = change.map(|change| change.add).unwrap_or_default();
            let packs = scalar::by_pack(added.refs());
            for (pack, entries) in packs {
                rows += fragments::check_pack(io, &track.dir, pack, &entries).await?.1;
            }
        }
        Content::Graph(track) => {
            if let Some((index, pages)) = &revision.new_graph {
                let graph = GraphTrack::of_pages(io.store(), track.dir.clone(), pages.clone(), *index).await?;
                rows += graph.check(io).await?.1;
            }
        }
        Content::Opaque | Content::Refused(_) => {
            return Err(Error::new(ErrorKind::Expired, "the field cannot be read any more"));
        }
    }
    Ok(rows)
}

/// What a commit was made from.
pub struct Intent<'a> {
    /// The fields before the edits.
    pub before: &'a Snapshot,
    /// A stored version, whose pages need not be read again.
    pub stored: &'a Snapshot,
    /// The revisions that were applied, each with the position of its field.
    pub revisions: &'a [(usize, &'a Revision)],
    /// Whether it starts the history afresh.
    pub trims: bool,
}

/// Checks the stored commit `hash`, and returns the positions of the fields that are wrong, each with its defect.
pub async fn check_commit(store: &Store, hash: Hash, intent: &Intent<'_>) -> Result<Vec<(usize, Error)>> {
    let before = intent.before;
    let manifest = match verify::manifest::load_checked(store, hash).await {
        Ok((manifest, _)) => manifest,
        Err(error) if error.kind() == ErrorKind::Refused => {
            // We carry most of a Manifest over, and its damage with it.
            verify::manifest::load_checked(store, before.hash).await?;
            return Err(error.in_own_output());
        }
        Err(error) => return Err(error),
    };
    check_manifest(intent, &manifest).map_err(Error::defect)?;
    let after = Snapshot::for_proof(store, hash, Arc::new(manifest), intent.stored).await?;
    let checks = (0..before.fields.len()).map(|position| check_field(store, intent, &after, position));
    let mut defects = Vec::new();
    for (position, outcome) in join_all(checks).await.into_iter().enumerate() {
        match outcome {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::Refused => defects.push((position, error.in_own_output())),
            Err(error) => return Err(error),
        }
    }
    Ok(defects)
}

/// All that no edit is about must be as it was.
fn check_manifest(intent: &Intent, after: &Manifest) -> Parsed<()> {
    let before = &intent.before.manifest;
    let parents = if intent.trims { Vec::new() } else { vec![intent.before.hash] };
    if after.parents != parents {
        return Err("the Manifest does not follow the current one".to_owned());
    }
    let (old, new) = (&before.tracks.active, &after.tracks.active);
    if old.len() != new.len() || !old.iter().zip(new).all(|(old, new)| old.is_same_field(new) && old.role == new.role) {
        return Err("the Manifest does not have the fields of the current one".to_owned());
    }
    let is_revised = |name: &str| {
        intent.revisions.iter().any(|(position, revision)| {
            let is_its_entry = name == old[*position].key.modality || name == "dreamdb.schema";
            is_its_entry && !revision.is_plain_merge()
        })
    };
    for (name, entry) in before.registry.as_map().into_iter().flatten() {
        let Ok(name) = name.text() else { continue };
        // A text index is bound anew, which the check of its field looks at.
        let may_differ = is_revised(name) || name.starts_with("text.");
        let kept = after.registry.find(name).map(|kept| cbor::encode(kept.clone()));
        let is_missing = kept.is_none() && !entry.is_null();
        if is_missing || (!may_differ && kept.is_some_and(|kept| kept != cbor::encode(entry.clone()))) {
            return Err(format!("the registry's entry `{name}` was not carried over"));
        }
    }
    Ok(())
}

async fn check_field(store: &Store, intent: &Intent<'_>, after: &Snapshot, position: usize) -> Result<()> {
    let (old, new) = (&intent.before.fields[position], &after.fields[position]);
    let revisions: Vec<&Revision> =
        intent.revisions.iter().filter(|(field, _)| *field == position).map(|(_, revision)| *revision).collect();
    if revisions.is_empty() && !old.is_revised {
        return if old.node == new.node { Ok(()) } else { Err(Error::refused("a field without an edit has changed")) };
    }
    if old.node != new.node {
        verify::check_index(store, &after.manifest, new).await?;
    }
    let (old_manifest, new_manifest) = (&intent.before.manifest, &after.manifest);
    let is_flushed = revisions.iter().any(|revision| revision.flushed.is_some());
    let expected_shard = hot_shard::address(old_manifest, &old.node).filter(|_| !is_flushed);
    if hot_shard::address(new_manifest, &new.node) != expected_shard {
        return Err(Error::refused("the field's hot shard is neither flushed nor carried over"));
    }
    if new_manifest.text_indexes_on(&new.node).count() < old_manifest.text_indexes_on(&old.node).count() {
        return Err(Error::refused("a text index is not bound to the field's new Track"));
    }
    let new_index = revisions.iter().find_map(|revision| revision.new_index.as_ref()).map(|(index, _)| *index);
    if new_manifest.spatial_index(&new.node) != new_index.or(old_manifest.spatial_index(&old.node)) {
        return Err(Error::refused("the field's spatial index is not that of its buckets"));
    }
    let has_expected_entries = match (&old.content, &new.content) {
        (Content::Spatial(old), Content::Spatial(new)) => {
            entries_add_up(old.count(), new.count(), &revisions, count_buckets)
        }
        (Content::Scalar(old) | Content::Overlaid(old), Content::Scalar(new)) => {
            entries_add_up(old.count, new.count, &revisions, count_packs)
        }
        (Content::Graph(old), Content::Graph(new)) => {
            let asked = revisions.iter().find_map(|revision| revision.new_graph.as_ref());
            Ok(new.pages == *asked.map_or(&old.pages, |(_, pages)| pages))
        }
        _ => Ok(old.node == new.node),
    };
    if has_expected_entries.map_err(Error::refused)? {
        return Ok(());
    }
    let track = new.node.key.address;
    Err(Error::refused(format!("the Track {track} does not hold the old entries with those of the edits exchanged")))
}

/// Whether the old entries and those added are the new entries and those removed.
fn entries_add_up(
    old: RowCount,
    new: RowCount,
    revisions: &[&Revision],
    count_added_and_removed: fn(&Replacement) -> Parsed<(RowCount, RowCount)>,
) -> Parsed<bool> {
    let (mut came, mut went) = (old, new);
    for change in revisions.iter().filter_map(|revision| revision.change.as_ref()) {
        let (added, removed) = count_added_and_removed(change)?;
        came += added;
        went += removed;
    }
    Ok(came == went)
}

fn count_buckets(change: &Replacement) -> Parsed<(RowCount, RowCount)> {
    change.of_buckets().map(|change| (count_entries(change.add.iter()), count_entries(change.remove.iter())))
}

fn count_packs(change: &Replacement) -> Parsed<(RowCount, RowCount)> {
    change.of_packs().map(|change| (scalar::count_entries(change.add.iter()), change.count_removed()))
}
