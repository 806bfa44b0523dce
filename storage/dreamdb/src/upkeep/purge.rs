//! Purging: which fragments hold deleted records, and what else still does afterwards.

use std::collections::BTreeSet;
use std::time::Duration;

use compactd_policy::Group;
use compactd_storage::{Field, Result, Store, Upkeep};

use super::census::{Census, Source};
use crate::codec::hot_shard;
use crate::codec::manifest::Manifest;
use crate::codec::spatial::Cell;
use crate::codec::tombstones::{self, Tombstones};
use crate::settings::PURGE;
use crate::version::refs;
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// Adds upkeep for each group in which at least `share` of the records are deleted. It takes only the fragments
/// that hold some; a damaged one is among them, so that the purge refuses it by name.
pub async fn propose(
    census: &mut Census,
    deleted: &Tombstones,
    share: f64,
    field: &FieldState,
    described: &mut Field,
) -> Result<()> {
    if deleted.is_empty() {
        return Ok(());
    }
    for group in described.groups.iter() {
        let mut counts = Vec::new();
        match &field.content {
            Content::Spatial(track) => {
                for entry in Cell::parse(&group.key).map(|cell| track.cell(cell)).unwrap_or_default() {
                    counts.push(match deleted.first_from(entry.range.start) {
                        Some(first) if first < entry.range.end => {
                            census.count(Source::Bucket(track, entry), deleted).await?
                        }
                        _ => Some((0, track.layout.records_of(&entry))),
                    });
                }
            }
            Content::Scalar(track) => {
                for (pack, entries) in track.packs() {
                    counts.push(census.count(Source::Pack(&track.dir, pack, &entries), deleted).await?);
                }
            }
            _ => {}
        }
        let (gone, all) =
            counts.iter().flatten().fold((0.0, 0.0), |sums, count| (sums.0 + count.0 as f64, sums.1 + count.1 as f64));
        let affected = group
            .fragments
            .iter()
            .zip(counts)
            .filter(|(fragment, count)| !fragment.is_held && count.is_none_or(|(gone, _)| gone > 0));
        let fragments: Vec<_> = affected.map(|(fragment, _)| *fragment).collect();
        if !fragments.is_empty() && gone >= share * all {
            let group = Group { key: group.key.clone(), fragments, capacity: group.capacity };
            described.upkeep.push(Upkeep { kind: PURGE, group, due_at: Some(Duration::ZERO) });
        }
    }
    Ok(())
}

/// What can hold deleted data although the current buckets and packs do not.
pub async fn still_holding(store: &Store, own_name: &str, snapshot: &Snapshot) -> Result<Vec<String>> {
    let manifest = &snapshot.manifest;
    if tombstones::head(manifest)?.is_none() {
        return Ok(Vec::new());
    }
    let mut holders = Vec::new();
    if let Some((source, _)) = manifest.mirrored(own_name) {
        holders
            .push(format!("this Ref, which is the `publish_to` copy of `{source}`; purge that one, and publish again"));
    }
    for (name, hash) in refs::roots(store).await?.into_iter().filter(|(name, _)| name != own_name) {
        let is_related = |other: Manifest| other.tracks.active.iter().any(|node| snapshot.field_like(node).is_some());
        if Manifest::load(store, hash).await.map_or(true, is_related) {
            let kind = if refs::is_tag(&name) {
                "tag"
            } else if refs::is_frozen(&name) {
                "snapshot"
            } else {
                "branch"
            };
            holders.push(format!("the {kind} `{name}`"));
        }
    }
    let cuttable: Vec<_> = snapshot.fields.iter().map(|field| &field.node).collect();
    let ancestries = manifest.tracks.ancestries(&cuttable, &BTreeSet::new());
    for field in &snapshot.fields {
        let (name, modality) = (&field.node.key.field, &field.node.key.modality);
        if matches!(field.content, Content::Opaque | Content::Graph(_)) {
            holders.push(format!("the field `{name}` ({modality}), which is of a kind that is not purged"));
        } else if ancestries.get(name.as_str()).is_some_and(|ancestry| ancestry.kept_bytes > 0) {
            let reason = manifest.tracks.why_uncuttable(&field.node).unwrap_or("a layer descends from them");
            holders.push(format!("earlier Tracks of the field `{name}`, which stay in the lineage: {reason}"));
        }
        holders.extend(
            hot_shard::address(manifest, &field.node)
                .map(|_| format!("the hot shard of the field `{name}`; flush it, then purge again")),
        );
    }
    let registered = manifest.registry.as_map().into_iter().flatten().filter_map(|(name, _)| name.as_text());
    holders.extend(registered.filter(|name| name.starts_with("text.")).map(|name| format!("the text index `{name}`")));
    holders
        .extend(store.list("pkindex").await?.first().map(|_| "what the anchor indexes under pkindex/ name".to_owned()));
    Ok(holders)
}
