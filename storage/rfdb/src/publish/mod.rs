//! Publishes a fold, if the database still is what was folded.
//!
//! A server that starts while we hold the lock stays up without its database. So the inputs are read before the lock
//! is taken, and under it their stamps show that they have not changed since.

pub mod commit;
mod next_version;

use compactd_storage::{Commit, Error, ErrorKind, Key, Published, Result, Store, SwapLock, TaskIo};

use crate::codec::manifest::{self, INDEX, Index, LOCK, Manifest, Pointer};
use crate::codec::stamp;
use crate::merge::{Digested, Folded};
use crate::publish::next_version::Documents;
use crate::settings::Options;

/// `known` is what the latest fold of this process has read.
pub async fn publish(
    store: &Store,
    options: &Options,
    known: Option<&Digested>,
    commit: Commit<'_>,
) -> Result<Published> {
    // A fold takes every segment, so there is never a second one beside it.
    let [edit] = commit.edits else { return Ok(Published::nothing(commit.edits)) };
    let folded = Folded::of(edit)?;
    if store.is_locked(&Key::new(LOCK)?)? {
        return Err(Error::new(ErrorKind::Locked, commit::LOCKED));
    }

    let version = read_version(store, commit).await?;
    let manifest_stamps = stamp::of_manifests(store, version)?;
    let (current, _) = Manifest::load(store, version).await?;
    let segment_stamps = stamp::of_segments(store, &current)?;
    // What has happened since can undo what the fold took for granted, and folding again is quick.
    if !folded.is_fold_of(&current, known, &TaskIo::for_metadata(store)).await? {
        return Ok(Published::nothing(commit.edits));
    }

    let held = commit::lock(store)?;
    commit::roll_back(store, &held).await?;
    if read_version(store, commit).await? != version
        || stamp::of_manifests(store, version)? != manifest_stamps
        || stamp::of_segments(store, &current)? != segment_stamps
    {
        return Ok(Published::nothing(commit.edits));
    }
    let documents = Documents::new(store, &options.entropy)?;
    let outcome = write_and_commit(store, &held, options, &documents, &current, &folded).await;
    drop(held);
    documents.discard(store).await;
    match outcome {
        Ok(version) => Ok(Published {
            version: Some(version.to_string()),
            applied: vec![true],
            counts: [("tombstones_removed".to_owned(), current.tombstones())].into(),
            ..Published::default()
        }),
        Err(error) if error.kind() == ErrorKind::Defect => {
            Ok(Published { rejected: vec![(0, error)], ..Published::nothing(commit.edits) })
        }
        Err(error) => Err(error),
    }
}

/// The current version, unless the caller expects another.
async fn read_version(store: &Store, commit: Commit<'_>) -> Result<u64> {
    let version = Pointer::read(store).await?;
    if commit.is_stale(version) {
        return Err(Error::conflict("the database changed during the compaction, so nothing was published"));
    }
    Ok(version)
}

/// Returns the new version.
async fn write_and_commit(
    store: &Store,
    held: &SwapLock,
    options: &Options,
    documents: &Documents,
    current: &Manifest,
    folded: &Folded,
) -> Result<u64> {
    let index: Index = manifest::read_required(store, INDEX).await?;
    documents.write(store, current, &index, folded, options.clock.now()).await?;
    let next = documents.check(store, current, &index, folded).await.map_err(Error::in_own_output)?;
    commit::commit(store, held, &next).await?;
    Ok(next.version)
}
