//! Deleting the garbage that a format finds, in batches and under the leases of the store's datasets.

use std::time::Duration;

use crate::{Error, ErrorKind, Format, Garbage, Lease, LeaseState, Result, Retention, Store};

/// Between batches the leases are renewed and the format checks its pointers again.
const BATCH: usize = 256;
const LEASE: Duration = Duration::from_secs(120);

async fn hold(leases: &[Lease]) -> Result<()> {
    for lease in leases {
        if let LeaseState::Elsewhere { owner, .. } = lease.hold_for_command(LEASE).await? {
            let message = format!(
                "the daemon {owner} holds the lease on this store, and its unpublished merges look like garbage; stop it, then retry"
            );
            return Err(Error::new(ErrorKind::Locked, message));
        }
    }
    Ok(())
}

/// Finds and deletes garbage while holding `leases`, which keeps our own daemons out.
pub async fn collect_garbage(
    format: &dyn Format,
    store: &Store,
    retention: Retention,
    leases: &[Lease],
) -> Result<Garbage> {
    let outcome = async {
        hold(leases).await?;
        let garbage = format.find_garbage(store, retention).await?;
        if let Some(preparation) = &garbage.preparation {
            hold(leases).await?;
            preparation.run(store).await?;
        }
        for batch in garbage.objects.chunk_by(|left, right| left.kind == right.kind).flat_map(|kind| kind.chunks(BATCH))
        {
            hold(leases).await?;
            format.delete_garbage(store, &garbage.witness, batch).await?;
        }
        Ok(garbage)
    }
    .await;
    for lease in leases {
        // A lease that cannot be released runs out by itself.
        let _ = lease.release().await;
    }
    outcome
}
