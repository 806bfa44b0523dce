//! One pass beside live writers: put back what is named again, empty the old trash, and move new garbage there.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use super::scan::Scan;
use super::{Collected, Collection, Keep, batches};
use crate::{Error, ErrorKind, GarbageObject, Meter, Result, Store, Trashed};

/// The commits are checked between two batches, so a batch has to be quick.
const BATCH: usize = 64;
/// How often other processes are told that the trash grows. Some stores take only one write a second to a key.
const NOTE_INTERVAL: Duration = Duration::from_secs(2);

/// How long the trash is kept. The addition covers the time between an entry's date and its original's delete.
fn time_in_trash(retention: Duration) -> Duration {
    if retention.is_zero() { retention } else { retention + (retention / 16).max(Duration::from_secs(1)) }
}

impl Collection {
    /// Scans, and writes what the scan counts on. If a trim cannot be made, this goes on without it.
    pub(super) async fn scan_and_prepare(&self, reads: &Store, keep: Keep) -> Result<(Scan, Option<Error>)> {
        let prepare = async |scan: &Scan| match &scan.garbage.preparation {
            Some(preparation) => preparation.run(&self.store).await,
            None => Ok(()),
        };
        let (mut scan, mut trim_failure) = (self.scan(reads, keep).await?, None);
        let mut prepared = prepare(&scan).await;
        if keep.trims_history
            && let Err(error) = &prepared
            && (error.kind() == ErrorKind::Conflict || error.lacks_space())
        {
            trim_failure = Some(error.clone());
            scan = self.scan(reads, Keep { trims_history: false, ..keep }).await?;
            prepared = prepare(&scan).await;
        }
        match prepared {
            // Without a trim, all that is written is a note for later runs.
            Err(error) if !error.lacks_space() => Err(error),
            _ => Ok((scan, trim_failure)),
        }
    }

    /// All that it reads and copies goes through `meter`, except what the guard needs.
    pub async fn collect(&self, keep: Keep, meter: Arc<Meter>) -> Result<Collected> {
        let note = self.read_note().await?;
        let (mut scan, trim_failure) = self.scan_and_prepare(&self.store.metered(meter.clone()), keep).await?;
        let is_at_rest = scan.garbage.watch.is_none();
        let restored = self.guard_from(&mut scan, note).await?;
        let mut collected = Collected { restored, trim_failure, ..Collected::nothing_of(scan) };
        collected.aborted_uploads = collected.scan.leftovers.abort_uploads(&self.store, true).await?;
        collected.scan.leftovers.delete_files(&self.store, &mut collected.deleted).await?;
        if is_at_rest {
            self.delete_garbage(&mut collected, &[]).await?;
            return Ok(collected);
        }
        // No store can move an object on condition that it is still the one that was found.
        collected.scan.garbage.objects.retain(|object| !object.is_name_reusable);
        // This comes first, since on a full disk it makes the room for the rest.
        self.empty_old_trash(&mut collected, keep.retention, &meter).await?;
        if let Err(error) = self.trash_garbage(&mut collected, &meter).await {
            self.guard.lock().await.doubt();
            // The guard's next look is due at once, and reports its own failure.
            let _ = self.guard().await;
            return Err(error);
        }
        Ok(collected)
    }

    /// Aborts the multipart uploads that `scan` has found to be those of dead compactd processes. Returns how many.
    pub async fn abort_dead_uploads(&self, scan: &Scan) -> Result<u64> {
        scan.leftovers.abort_uploads(&self.store, true).await
    }

    async fn empty_old_trash(&self, collected: &mut Collected, retention: Duration, meter: &Meter) -> Result<()> {
        // Whoever had staged an object before it came here has committed by `listed_at`, and the scan has seen that.
        let now = collected.scan.listed_at;
        let is_old = |entry: &Trashed| entry.since + time_in_trash(retention) <= now;
        for batch in batches(collected.scan.trash.entries().filter(is_old), BATCH) {
            meter.worked().await;
            let mut guard = self.guard.lock().await;
            collected.restored += self.check(&mut guard).await?;
            let are_named: Vec<bool> = batch.iter().map(|entry| guard.names(&entry.original)).collect();
            drop(guard);
            let emptyings =
                batch.iter().zip(are_named).map(|(entry, is_named)| entry.empty(&self.store, now, is_named));
            for (entry, is_gone) in batch.iter().zip(join_all(emptyings).await) {
                if is_gone? {
                    collected.deleted.add(entry.bytes);
                    collected.emptied.add(entry.bytes);
                    self.guard.lock().await.forget(entry);
                }
            }
        }
        Ok(())
    }

    async fn trash_garbage(&self, collected: &mut Collected, meter: &Meter) -> Result<()> {
        let mut noted_at: Option<Instant> = None;
        for batch in batches(collected.scan.garbage.objects.iter(), BATCH) {
            // All waiting comes before the batch, so that none lies between a move and its check.
            let copied_bytes =
                if self.store.directory().is_some() { 0 } else { batch.iter().map(|object| object.bytes).sum() };
            meter.wrote(copied_bytes as usize).await;
            if noted_at.is_none_or(|noted_at| noted_at.elapsed() >= NOTE_INTERVAL) {
                self.write_note(true).await?;
                noted_at = Some(Instant::now());
            }
            let mut guard = self.guard.lock().await;
            collected.restored += self.check(&mut guard).await?;
            let unnamed: Vec<&GarbageObject> = batch.iter().filter(|object| !guard.names(&object.key)).collect();
            drop(guard);

            let moves =
                join_all(unnamed.iter().map(|object| {
                    Trashed::take_in(&self.store, &*self.clock, &object.key, object.bytes, object.modified)
                }))
                .await;
            let mut guard = self.guard.lock().await;
            for entry in moves.iter().flatten().flatten() {
                collected.trashed.add(entry.bytes);
                guard.add(entry);
            }
            collected.restored += self.check(&mut guard).await?;
            moves.into_iter().try_for_each(|moved| moved.map(drop))?;
        }
        if noted_at.is_some() {
            self.write_note(false).await?;
        }
        Ok(())
    }
}
