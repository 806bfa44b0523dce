//! Finds what nothing refers to any more.
//!
//! A *version* is a Manifest with all that it names. The *history* is the Manifests that the Refs descend from, which
//! stay even when their objects go, because a union merge walks all of them.
//!
//! [`inventory`] lists the store and [`ancestry`] links its Manifests. [`age`] says which versions were current
//! lately, with the help of the [`notes`] of earlier runs. The [`marker`] follows the retained versions through the
//! [`names`] in each object, and what it has not reached is swept, if it is of one of the [`kinds`] that we know.

mod age;
mod ancestry;
mod inventory;
mod kinds;
mod marker;
mod names;
mod notes;
mod scan;
mod trim;

use std::collections::HashSet;

use async_trait::async_trait;
use compactd_storage::{
    Garbage, GarbageObject, HistoryReport, Key, Listed, Preparation, Result, Retention, ShardedJob, Store,
};

use self::ancestry::Ancestry;
use self::inventory::Inventory;
use self::kinds::{DELETION_ORDER, Role};
use self::marker::{Marker, Need};
use self::notes::{Note, Notes};
use self::trim::Trim;
use crate::codec::hash::Hash;
use crate::version::refs;

const NOTHING_DELETED: &str = "nothing was deleted";

/// Changes whenever any Ref does.
pub async fn witness(store: &Store) -> Result<String> {
    Ok(inventory::witness(refs::roots(store).await?.iter().map(|(name, tip)| (name.as_str(), *tip))))
}

/// What could go. A trim of the history is only planned here, and the garbage is that of the store after it.
pub async fn find(store: &Store, retention: Retention) -> Result<Garbage> {
    find_unless_damaged(store, retention).await.map_err(|error| error.within(NOTHING_DELETED))
}

async fn find_unless_damaged(store: &Store, retention: Retention) -> Result<Garbage> {
    let mut inventory = Inventory::take(store).await?;
    let mut ancestry = Ancestry::load(store, &inventory).await?;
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
    marker.mark(tips.clone(), Need::Current).await?;
    marker.mark(ancestry.nearest(&tips, retention.versions), Need::Earlier).await?;
    marker.mark(ancestry.merge_bases(&tips), Need::Earlier).await?;
    let unpublished = ShardedJob::unpublished_outputs(store).await?;
    marker.guess(unpublished.iter().filter_map(|key| Hash::from_text(key.file_name())));
    marker.guess(ages.recent.iter().copied());
    marker.guess_from_outside().await?;
    let mut kept = marker.finish().await?;
    let undated: Vec<Hash> = ages.undated.difference(&kept).copied().collect();
    let undated_versions = undated.len() as u64;
    marker.guess(undated);
    kept = marker.finish().await?;

    let ancestors = ancestry.ancestors(tips.iter().copied());
    let is_cut = ancestors.iter().any(|&hash| !ancestry.is_readable(hash));
    // Any Manifest could be the parent of one that cannot be read.
    let hides_parents = ancestors.iter().any(|&hash| inventory.manifest(hash).is_some() && !ancestry.is_readable(hash));
    let mut history = HistoryReport { is_cut, undated_versions, trim: trim.report.clone(), ..HistoryReport::default() };
    for (hash, listed) in inventory.manifests() {
        if (hides_parents || ancestors.contains(&hash)) && kept.insert(hash) {
            history.manifests += 1;
            history.bytes += listed.bytes;
        }
    }

    let garbage = Garbage::among(inventory.listing().iter(), sweep(&inventory, &kept, retention), inventory.witness());
    let note = Note::of(&inventory, &ages.undated);
    let preparation = BeforeDeleting { found_at, trim, note: notes.entry_for(note)?, outdated_notes: notes.outdated };
    Ok(Garbage { history: Some(history), preparation: Some(Box::new(preparation)), ..garbage })
}

/// The objects that may be deleted and are not `kept`, in the order of deletion.
fn sweep(inventory: &Inventory, kept: &HashSet<Hash>, retention: Retention) -> Vec<GarbageObject> {
    let is_outboard = |listed: &Listed| Role::of(&listed.key) == Role::Outboard;
    let may_go = |listed: &Listed| kinds::deletable(&listed.key).is_some() && !retention.is_recent(listed);
    let mut objects = Vec::new();
    for (hash, listed) in inventory.objects() {
        // An outboard has the name of its subject, and stays for as long as that does.
        let is_garbage = if is_outboard(listed) { inventory.copies(hash).all(may_go) } else { may_go(listed) };
        if is_garbage && !kept.contains(&hash) {
            objects.extend(kinds::deletable(&listed.key).map(|kind| GarbageObject::new(listed, kind)));
        }
    }
    objects.sort_by_key(|object| DELETION_ORDER.iter().position(|kind| *kind == object.kind));
    objects
}

/// What a deleting run writes first.
struct BeforeDeleting {
    /// The witness before the trim.
    found_at: String,
    trim: Trim,
    note: Option<(Key, Note)>,
    outdated_notes: Vec<Key>,
}

#[async_trait]
impl Preparation for BeforeDeleting {
    async fn run(&self, store: &Store) -> Result<()> {
        Garbage::check_witness(&witness(store).await?, &self.found_at)?;
        self.trim.publish(store).await?;
        if let Some((key, note)) = &self.note {
            note.write(store, key).await?;
        }
        store.delete_all(self.outdated_notes.iter()).await
    }
}
