//! Deleting objects that nothing refers to any more. The format says which they are.

use std::time::Duration;

use crate::{Error, ErrorKind, Format, Key, Lease, Listed, Result, Store, Tenure};

/// Between batches the leases are renewed and the format checks its pointers again.
const BATCH: usize = 256;
const LEASE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Retention {
    /// Ancestors of each pointer that stay readable.
    pub versions: usize,
    /// What was written or replaced at or after this time, since the Unix epoch, stays.
    pub since: Duration,
}

impl Retention {
    pub fn is_recent(&self, listed: &Listed) -> bool {
        listed.modified >= self.since
    }
}

pub struct Garbage {
    /// In the order of deletion: what refers to an object comes before that object.
    pub objects: Vec<Waste>,
    pub kept_bytes: u64,
    /// The state of the pointers that the finding depends on, in the format's own terms.
    pub witness: String,
}

pub struct Waste {
    pub key: Key,
    pub bytes: u64,
    pub kind: &'static str,
}

impl Waste {
    pub fn new(listed: &Listed, kind: &'static str) -> Waste {
        Waste { key: listed.key.clone(), bytes: listed.bytes, kind }
    }
}

impl Garbage {
    /// `objects` out of all that are `listed`.
    pub fn among<'a>(listed: impl Iterator<Item = &'a Listed>, objects: Vec<Waste>, witness: String) -> Garbage {
        let garbage = Garbage { objects, kept_bytes: 0, witness };
        Garbage { kept_bytes: listed.map(|listed| listed.bytes).sum::<u64>() - garbage.bytes(), ..garbage }
    }

    /// Fails if the pointers have moved since the garbage was found.
    pub fn check_witness(current: &str, found_at: &str) -> Result<()> {
        if current == found_at {
            Ok(())
        } else {
            Err(Error::conflict("a Ref moved, so a writer is not paused; the collection stopped. Pause it, then retry"))
        }
    }

    pub fn bytes(&self) -> u64 {
        self.objects.iter().map(|waste| waste.bytes).sum()
    }
}

async fn hold(leases: &[Lease]) -> Result<()> {
    for lease in leases {
        if let Tenure::Elsewhere { owner, .. } = lease.hold(LEASE).await? {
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
