//! Finds what nothing refers to any more.
//!
//! A *version* is a Manifest with all that it names. The *history* is the Manifests that the Refs descend from, which
//! stay even when their objects go, because a union merge walks all of them.
//!
//! [`inventory`] lists the store into a [`catalog`], and [`ancestry`] links its Manifests. [`age`] says which versions
//! were current lately, with the help of the [`notes`] of earlier runs. The [`marker`] follows the retained versions
//! through the [`names`] in each object, and what it has not reached is swept, if it is of one of the [`kinds`] that we
//! know.

mod age;
mod ancestry;
mod catalog;
mod inventory;
mod kinds;
mod marker;
mod names;
mod notes;
mod scan;
mod trim;
mod watch;

use async_trait::async_trait;
use compactd_storage::{
    Garbage, GarbageList, GarbageObject, HistoryReport, Key, Listed, Preparation, Result, Retention, Search,
    ShardedJob, Store,
};

use self::ancestry::Ancestry;
use self::catalog::Object;
use self::inventory::Inventory;
pub use self::kinds::deletable;
use self::kinds::{DELETION_ORDER, Role};
use self::marker::{Marker, Marks, Need};
use self::notes::{Note, Notes};
use self::trim::Trim;
use self::watch::Watch;
use crate::codec::cbor;
use crate::codec::hash::Hash;
use crate::codec::manifest::Manifest;
use crate::codec::objects::Address;
use crate::version::refs;

const NOTHING_DELETED: &str = "nothing was deleted";

/// Changes whenever any Ref does.
pub async fn witness(store: &Store) -> Result<String> {
    Ok(inventory::witness(refs::roots(store).await?.iter().map(|(name, tip)| (name.as_str(), *tip))))
}

/// What could go. A trim of the history is only planned here, and the garbage is that of the store after it.
pub async fn find(store: &Store, search: Search<'_>) -> Result<Garbage> {
    find_unless_damaged(store, search).await.map_err(|error| error.within(NOTHING_DELETED))
}

async fn find_unless_damaged(store: &Store, search: Search<'_>) -> Result<Garbage> {
    let Search { retention, trash, memory } = search;
    let mut inventory = Inventory::take(store, trash).await?;
    let mut ancestry = Ancestry::load(store, &inventory, memory.take()).await?;
    memory.keep(ancestry.clone());
    let notes = Notes::load(store, &inventory, retention).await?;
    let mut ages = age::assess(store, &inventory, &ancestry, &notes, retention).await?;
    let found_at = inventory.witness();

    let trim = if retention.trims_history {
        Trim::plan(store, &inventory, &ancestry, retention.now).await?
    } else {
        Trim::default()
    };
    for step in &trim.steps {
        inventory.assume_moved(&step.ref_name, &step.manifest, retention.now);
        ancestry.assume_trimmed(step.manifest.address.hash, step.previous);
        if retention.keeps_recent() {
            ages.recent.insert(step.previous);
        }
    }

    let tips = inventory.tips();
    let mut marker = Marker::new(store, &inventory);
    let live_bytes = mark_live(store, &inventory, &mut marker).await?;
    marker.mark(tips.clone(), Need::Current).await?;
    // The watch reads only metadata, so it need not know which of the rest has been seen.
    let is_metadata = |object: &Object| !matches!(object.role(), Role::Bucket | Role::Leaf | Role::Outboard);
    let current = marker.marked().objects().filter(is_metadata).map(Object::hash).collect();
    marker.mark(ancestry.nearest(&tips, retention.versions), Need::Earlier).await?;
    marker.mark(ancestry.merge_bases(&tips), Need::Earlier).await?;
    let unpublished = ShardedJob::unpublished_outputs(store).await?;
    marker.guess(unpublished.iter().filter_map(|key| Hash::from_text(key.file_name())));
    marker.guess(ages.recent.iter().copied());
    marker.guess_from_outside().await?;
    let mut kept = marker.finish().await?;
    let ancestors = ancestry.ancestors(tips.iter().copied());
    let watch = Watch::new(kept.hashes(), current, ancestry.nearest(&tips, usize::MAX), ancestors.clone());
    let undated: Vec<Hash> = ages.undated.iter().copied().filter(|&hash| !kept.contains(hash)).collect();
    let undated_versions = undated.len() as u64;
    marker.guess(undated);
    kept = marker.finish().await?;

    let is_cut = ancestors.iter().any(|&hash| !ancestry.is_readable(hash));
    // Any Manifest could be the parent of one that cannot be read.
    let hides_parents = ancestors.iter().any(|&hash| inventory.manifest(hash).is_some() && !ancestry.is_readable(hash));
    let mut history = HistoryReport { is_cut, undated_versions, trim: trim.report.clone(), ..HistoryReport::default() };
    for (hash, listed) in inventory.manifests() {
        if (hides_parents || ancestors.contains(&hash)) && !kept.insert(hash).is_empty() {
            history.manifests += 1;
            history.bytes += listed.bytes;
        }
    }

    let objects = sweep(&inventory, &kept, retention);
    let kept_bytes = (inventory.bytes() - objects.bytes()).saturating_sub(trash.bytes());
    let is_perhaps_next =
        |(hash, listed): &(Hash, Listed)| !ancestors.contains(hash) && retention.may_be_under_way(listed);
    let preparation = BeforeDeleting {
        found_at,
        trim,
        note: notes.entry_for(Note::of(&inventory, &ages.undated))?,
        perhaps_next: inventory.manifests().filter(is_perhaps_next).map(|(hash, _)| hash).collect(),
        outdated_notes: notes.outdated,
    };
    Ok(Garbage {
        objects,
        kept_bytes,
        live_bytes,
        witness: inventory.witness(),
        watch: Some(Box::new(watch)),
        history: Some(history),
        preparation: Some(Box::new(preparation)),
    })
}

/// Marks the active Tracks of all Refs. Returns the size of those, of the Refs' Manifests, and of all objects of the
/// kinds that are never deleted.
async fn mark_live(store: &Store, inventory: &Inventory, marker: &mut Marker<'_>) -> Result<u64> {
    let tips = inventory.tips();
    for &tip in &tips {
        // Marking the Manifest itself deals with one in an unknown form.
        let bytes = inventory.read(store, &Address::manifest(tip).key, tip).await?;
        if let Ok(manifest) = cbor::decode(&bytes).and_then(Manifest::parse) {
            marker.mark(manifest.tracks.active.iter().map(|node| node.key.address), Need::Current).await?;
        }
    }
    let mut live = marker.marked().clone();
    for tip in tips {
        live.insert(tip);
    }
    Ok(inventory
        .objects()
        .filter(|object| live.covers(*object) || object.deletable().is_none())
        .map(Object::bytes)
        .sum())
}

/// The objects that may be deleted and are not `kept`, in the order of deletion.
fn sweep(inventory: &Inventory, kept: &Marks, retention: Retention) -> GarbageList {
    let catalog = inventory.catalog();
    let may_go = |object: Object| object.deletable().is_some() && !retention.is_recent_time(object.modified());
    let is_garbage = |object: &Object| match object.role() {
        _ if kept.covers(*object) => false,
        // An outboard has the name of its subject, and stays for as long as that does.
        Role::Outboard => catalog.at(catalog.positions_around(object.position)).all(may_go),
        _ => may_go(*object),
    };
    let of_kind = |kind: &'static str| {
        let objects = inventory.objects().filter(|object| object.deletable() == Some(kind)).filter(is_garbage);
        let mut positions: Vec<usize> = objects.map(|object| object.position).collect();
        positions.sort_unstable_by_key(|&position| (catalog.get(position).directory_rank(), position));
        positions.into_iter().map(move |position| GarbageObject::new(&catalog.get(position).listed(), kind))
    };
    DELETION_ORDER.into_iter().flat_map(of_kind).collect()
}

/// What a deleting run writes first.
struct BeforeDeleting {
    /// The witness before the trim.
    found_at: String,
    trim: Trim,
    note: Option<(Key, Note)>,
    /// New Manifests that no Ref had reached when the Refs were read.
    perhaps_next: Vec<Hash>,
    outdated_notes: Vec<Key>,
}

#[async_trait]
impl Preparation for BeforeDeleting {
    async fn run(&self, store: &Store) -> Result<()> {
        let current = witness(store).await?;
        if !self.trim.steps.is_empty() {
            Garbage::check_witness(&current, &self.found_at)?;
            self.trim.publish(store).await?;
        }
        if let Some((key, note)) = &self.note {
            // Beside a writer, a Manifest that looked left may have been on its way to becoming current.
            let unknown = if current == self.found_at { &[] } else { &self.perhaps_next[..] };
            note.without(unknown).write(store, key).await?;
        }
        store.delete_all(self.outdated_notes.iter()).await
    }
}
