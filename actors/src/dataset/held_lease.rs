//! A dataset's lease, which is given back however the dataset ends.

use std::time::Duration;

use compactd_storage::{BACKGROUND, Lease, Store};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::executor::Executor;
use crate::turns::Turns;

/// A lease that cannot be released in this time runs out by itself.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

pub struct HeldLease {
    lease: Lease,
    executor: Executor,
    turns: Turns,
    is_released: bool,
}

impl HeldLease {
    pub fn new(lease: Lease, executor: Executor, turns: Turns) -> HeldLease {
        HeldLease { lease, executor, turns, is_released: false }
    }

    /// A handle to take or renew it with, through the `store` that the dataset has now.
    pub fn for_renewal(&mut self, store: &Store) -> Lease {
        self.lease = self.lease.through(store);
        self.is_released = false;
        self.lease.clone()
    }

    /// Starts giving it back, if it may be ours.
    pub fn release(&mut self) -> Option<JoinHandle<()>> {
        let runtime = Handle::try_current().ok()?;
        let (lease, executor, turns) = (self.lease.clone(), self.executor, self.turns.clone());
        self.is_released = true;
        let release = executor.run(async move { lease.release().await });
        Some(
            BACKGROUND.spawn_on(
                async move { drop(tokio::time::timeout(RELEASE_PATIENCE, turns.take(release)).await) },
                &runtime,
            ),
        )
    }
}

impl Drop for HeldLease {
    fn drop(&mut self) {
        if !self.is_released {
            self.release();
        }
    }
}
