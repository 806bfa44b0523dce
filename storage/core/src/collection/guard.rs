//! Checks commits against the trash, and puts back what they name.
//!
//! Listing the trash for every commit would be slow, so the guard remembers it. Whoever moves objects there rewrites a
//! small note, which makes the guards of other processes look again.

use std::time::Duration;

use tokio::time::Instant;

use super::guard_state::{Guard, Recheck, TrashNote};
use super::scan::Scan;
use super::{Collection, Keep, Volume};
use crate::{ErrorKind, Key, Result, Trash, document};

const NOTE: &str = "compactd/trash.json";

impl Collection {
    pub(super) async fn read_note(&self) -> Result<Option<TrashNote>> {
        match document::read(&self.store, &Key::new(NOTE)?).await {
            // A note that cannot be read still says that there is a trash.
            Err(error) if error.kind() == ErrorKind::Refused => Ok(Some(TrashNote { generation: 0, is_open: false })),
            outcome => outcome,
        }
    }

    /// Tells the guards of other processes that the trash grows. A full disk does without.
    pub(super) async fn write_note(&self, is_open: bool) -> Result<()> {
        let mut guard = self.guard.lock().await;
        let (before, note) = (self.read_note().await?, TrashNote { generation: self.entropy.draw(), is_open });
        match document::write(&self.store, &Key::new(NOTE)?, &note).await {
            Err(error) if error.lacks_space() => return Ok(()),
            outcome => outcome?,
        }
        // If another process has written it since we looked, we still have to look at what that one has added.
        if guard.note == before {
            guard.note = Some(note);
        }
        Ok(())
    }

    /// Lets the guard go on from `scan`, which began when the note was `note`, and puts back what it has found named.
    pub(super) async fn guard_from(&self, scan: &mut Scan, note: Option<TrashNote>) -> Result<Volume> {
        let mut guard = self.guard.lock().await;
        // The scan may have missed what has come into the trash since it began.
        let mut trash = scan.trash.clone();
        for entry in guard.trash.entries().chain(guard.found_named.entries()) {
            if entry.since + Duration::from_secs(1) >= scan.listed_at {
                trash.insert(&entry);
            }
        }
        let recheck =
            if note == guard.note { guard.recheck } else { note.filter(|note| note.is_open).map(|_| Recheck::first()) };
        *guard = Guard { trash, watch: scan.garbage.watch.take(), note, recheck, ..Guard::default() };
        self.check(&mut guard).await
    }

    /// Takes in the commits so far, and puts back what they name.
    pub(super) async fn check(&self, guard: &mut Guard) -> Result<Volume> {
        let mut restored = Volume::default();
        let Some(watch) = &mut guard.watch else { return Ok(restored) };
        let mark = Some(self.change_mark().await?);
        if mark == guard.checked_mark {
            return Ok(restored);
        }
        // What has been found so far is put back even if the rest cannot be read.
        let caught_up = watch.catch_up(&self.store, &guard.trash).await;
        let revision = watch.revision();
        // Going through the whole trash after each batch of moves would take quadratic time.
        let has_learned_nothing = revision.is_some() && revision == guard.checked_revision;
        let suspects = if has_learned_nothing { &guard.unchecked } else { &guard.trash };
        let mut named = Trash::default();
        for entry in suspects.entries().filter(|entry| watch.names(&entry.original)) {
            named.insert(&entry);
        }
        for entry in named.entries() {
            if entry.put_back(&self.store).await? {
                tracing::debug!(object = %entry.original, "put back from the trash");
                restored.add(entry.bytes);
            }
            guard.forget(&entry);
            guard.found_named.insert(&entry);
        }
        guard.unchecked = Trash::default();
        guard.checked_revision = revision;
        caught_up?;
        guard.checked_mark = mark;
        Ok(restored)
    }

    /// Checks the commits since the last call, and puts back what they name. While nobody commits or collects, this
    /// takes two or three requests. Returns what it put back, and whether there is any trash to guard.
    pub async fn guard(&self) -> Result<(Volume, bool)> {
        let note = self.read_note().await?;
        let mut guard = self.guard.lock().await;
        let mut restored = Volume::default();
        if !guard.trash.is_empty() {
            restored = self.check(&mut guard).await?;
        }
        if let Some(due) = guard.recheck.filter(|recheck| recheck.due_at <= Instant::now()) {
            guard.recheck = due.next();
            guard.doubt();
        }
        if note != guard.note || guard.is_incomplete {
            drop(guard);
            // Whoever has filled the trash may keep less than we would, and only what is current overrules that.
            let mut scan = self.scan(&self.store, Keep::for_time(Duration::ZERO)).await?;
            restored += self.guard_from(&mut scan, note).await?;
            guard = self.guard.lock().await;
        }
        Ok((restored, !guard.trash.is_empty() || guard.recheck.is_some()))
    }

    /// Puts back all that is in the trash, or only what a current version names.
    pub async fn restore(&self, is_all: bool) -> Result<Volume> {
        if !is_all {
            let mut scan = self.scan(&self.store, Keep::for_time(Duration::ZERO)).await?;
            return self.guard_from(&mut scan, None).await;
        }
        let mut restored = Volume::default();
        for entry in self.overview(&self.store).await?.trash.entries() {
            if entry.put_back(&self.store).await? {
                restored.add(entry.bytes);
            }
        }
        Ok(restored)
    }
}
