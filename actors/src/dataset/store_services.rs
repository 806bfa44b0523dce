//! What the datasets of one store share.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use compactd_storage::Location;
use parking_lot::Mutex;

use super::pointer_watch::PointerWatch;
use crate::executor::Executor;
use crate::settings::DatasetSpec;
use crate::stall_guard::StallGuard;
use crate::turns::Turns;

/// A call to a disk computes or syncs, and one to S3 mostly waits.
const CALLS_TO_A_DISK: usize = 8;
const CALLS_TO_S3: usize = 32;

/// Each kind of call has its own turns, so that a flood of surveys makes no lease run out and no cut late.
pub struct StoreServices {
    pub surveys: Turns,
    pub leases: Turns,
    pub lineages: Turns,
    pub publishes: Turns,
    /// Discards, and the notes of unpublished outputs.
    pub tidying: Turns,
    /// Only on a disk: on S3 each look would be a request.
    pub pointers: Option<PointerWatch>,
}

/// The services of each store, for as long as a dataset has them.
#[derive(Clone, Default)]
pub struct ServicesByStore(Arc<Mutex<BTreeMap<Location, Weak<StoreServices>>>>);

impl ServicesByStore {
    pub fn of(&self, dataset: &DatasetSpec, executor: Executor) -> Arc<StoreServices> {
        let mut by_store = self.0.lock();
        if let Some(services) = by_store.get(&dataset.location).and_then(Weak::upgrade) {
            return services;
        }
        let is_local = dataset.directory.is_some();
        let turns = || Turns::new(if is_local { CALLS_TO_A_DISK } else { CALLS_TO_S3 });
        let services = Arc::new(StoreServices {
            surveys: turns(),
            leases: turns(),
            lineages: turns(),
            publishes: turns(),
            tidying: turns(),
            pointers: is_local.then(|| PointerWatch::start(StallGuard::new(executor))),
        });
        by_store.insert(dataset.location.clone(), Arc::downgrade(&services));
        services
    }
}
