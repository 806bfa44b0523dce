//! Deleting at once, while nothing else writes to the store.

use std::sync::Arc;
use std::time::Duration;

use super::{Collected, Collection, Keep, batches};
use crate::{Error, ErrorKind, Lease, LeaseState, Meter, Result};

/// Between batches the leases are renewed and the format checks its pointers again.
const BATCH: usize = 256;
const LEASE: Duration = Duration::from_secs(120);

async fn hold(leases: &[Lease]) -> Result<()> {
    for lease in leases {
        match lease.hold_for_command(LEASE).await {
            Ok(LeaseState::Held) => {}
            Ok(LeaseState::Elsewhere { owner, .. }) => {
                let message = format!(
                    "the daemon {owner} holds the lease on this store, and its unpublished merges look like garbage; \
                     stop it, or leave out --writers-paused"
                );
                return Err(Error::new(ErrorKind::Locked, message));
            }
            // Nobody else holds it, or we would not have tried to write. And until there is room, nobody can.
            Err(error) if error.lacks_space() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

impl Collection {
    /// Deletes the garbage and the trash while holding `leases`, which keeps our own daemons out.
    pub async fn collect_at_once(&self, keep: Keep, leases: &[Lease], meter: Arc<Meter>) -> Result<Collected> {
        let mut outcome = self.delete_all(keep, leases, &meter).await;
        if let Ok(first) = &outcome
            && first.trim_failure.as_ref().is_some_and(Error::lacks_space)
        {
            // There may be room for the trim now.
            let deleted = first.deleted;
            outcome = self.delete_all(keep, leases, &meter).await.map(|mut second| {
                second.deleted += deleted;
                second
            });
        }
        for lease in leases {
            // A lease that cannot be released runs out by itself.
            let _ = lease.release().await;
        }
        outcome
    }

    async fn delete_all(&self, keep: Keep, leases: &[Lease], meter: &Arc<Meter>) -> Result<Collected> {
        hold(leases).await?;
        self.store.clear_dead_scratch();
        let (mut scan, trim_failure) = self.scan_and_prepare(&self.store.metered(meter.clone()), keep).await?;
        if let Some(error) = trim_failure.clone().filter(|error| !error.lacks_space()) {
            return Err(error);
        }
        let restored =
            if scan.trash.is_empty() { Default::default() } else { self.guard_from(&mut scan, None).await? };
        let mut collected = Collected { restored, trim_failure, ..Collected::nothing_of(scan) };
        self.delete_garbage(&mut collected, leases).await?;

        for batch in batches(collected.scan.trash.entries(), BATCH) {
            hold(leases).await?;
            let mut guard = self.guard.lock().await;
            collected.restored += self.check(&mut guard).await?;
            self.store.delete_all(batch.iter().map(|entry| &entry.key)).await?;
            // On a disk, what has been put back has left the trash already.
            let is_local = self.store.directory().is_some();
            for entry in batch.iter().filter(|entry| !(is_local && guard.names(&entry.original))) {
                collected.deleted.add(entry.bytes);
                collected.emptied.add(entry.bytes);
            }
        }
        collected.aborted_uploads = collected.scan.leftovers.abort_uploads(&self.store, false).await?;
        collected.scan.leftovers.delete_files(&self.store, &mut collected.deleted).await?;
        Ok(collected)
    }

    /// Fails with `Conflict` as soon as a pointer has moved.
    pub(super) async fn delete_garbage(&self, collected: &mut Collected, leases: &[Lease]) -> Result<()> {
        let garbage = &collected.scan.garbage;
        for objects in garbage.objects.kinds() {
            for batch in batches(objects, BATCH) {
                hold(leases).await?;
                self.format.delete_garbage(&self.store, &garbage.witness, &batch).await?;
                for object in batch {
                    collected.deleted.add(object.bytes);
                }
            }
        }
        Ok(())
    }
}
