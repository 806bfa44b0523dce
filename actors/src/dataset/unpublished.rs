//! Keeps the note in the store that tells every collector, in whichever process, to spare our unpublished outputs.

use std::time::Duration;

use compactd_storage::{Store, UnpublishedNote};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::protocol::WritingTime;
use crate::stall_guard::StallGuard;

/// Work that is published sooner needs no note: its age protects it.
const NOTE_AFTER: Duration = Duration::from_millis(500);
/// The least time between two writes. Some stores take only one a second to a key.
const WRITE_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(10);

type Unpublished = Option<(Store, WritingTime)>;

/// Removes the note when it is dropped.
pub struct NoteKeeper {
    unpublished: watch::Sender<Unpublished>,
    task: JoinHandle<()>,
}

impl NoteKeeper {
    /// Writing times count from `epoch`.
    pub fn start(note: UnpublishedNote, calls: StallGuard, epoch: Instant) -> NoteKeeper {
        let (unpublished, changes) = watch::channel(None);
        NoteKeeper { unpublished, task: tokio::spawn(keep(note, calls, epoch, changes)) }
    }

    pub fn set(&self, store: &Store, written: Option<WritingTime>) {
        if self.unpublished.borrow().as_ref().map(|(_, written)| *written) != written {
            self.unpublished.send_replace(written.map(|written| (store.clone(), written)));
        }
    }

    /// Waits until the note is gone.
    pub async fn finish(self) {
        drop(self.unpublished);
        let _ = self.task.await;
    }
}

/// Failures are no reason to stop: an output that is collected after all is put back or made again.
async fn keep(note: UnpublishedNote, calls: StallGuard, epoch: Instant, mut changes: watch::Receiver<Unpublished>) {
    let mut noted_in: Option<Store> = None;
    loop {
        let is_open = changes.has_changed().is_ok();
        let unpublished = changes.borrow_and_update().clone().filter(|_| is_open);
        let Some((store, written)) = unpublished else {
            if let Some(store) = noted_in.take() {
                let note = note.clone();
                let _ = calls.run(PATIENCE, async move { note.remove(&store).await }).await;
            }
            if changes.changed().await.is_err() && !is_open {
                return;
            }
            continue;
        };
        if noted_in.is_none() && timeout_at(epoch + written.began + NOTE_AFTER, changes.changed()).await.is_ok() {
            continue;
        }
        noted_in = Some(store.clone());
        let (note, now) = (note.clone(), epoch.elapsed());
        let (began_ago, ended_ago) =
            (now.saturating_sub(written.began), written.ended.map(|ended| now.saturating_sub(ended)));
        let outcome = calls.run(PATIENCE, async move { note.write(&store, began_ago, ended_ago).await }).await;
        let written_at = Instant::now();
        let _ = timeout(if outcome.is_ok() { UnpublishedNote::RENEWAL } else { RETRY_DELAY }, changes.changed()).await;
        if changes.has_changed().is_ok() && changes.borrow().is_some() {
            sleep(WRITE_INTERVAL.saturating_sub(written_at.elapsed())).await;
        }
    }
}
