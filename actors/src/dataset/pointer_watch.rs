//! Tells the datasets of a local store when their pointers move. One thread looks at all of them, so that a Ref which
//! nobody writes to costs next to nothing.

use std::sync::{Arc, Weak};
use std::time::Duration;

use compactd_storage::{Key, Store};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::state::POINTER_WATCH_INTERVAL;
use crate::stall_guard::StallGuard;

/// A mount that hangs is for the surveys to report.
const PATIENCE: Duration = Duration::from_secs(60);
const POINTER_BYTES: u64 = 4096;

type Pointers = Arc<Mutex<Vec<Weak<WatchedPointer>>>>;

pub struct PointerWatch {
    pointers: Pointers,
    _task: AbortOnDropHandle<()>,
}

/// It is watched until it is dropped.
pub struct WatchedPointer {
    store: Store,
    key: Key,
    /// Empty if it could not be read.
    content: Mutex<Vec<u8>>,
    tell: Box<dyn Fn() + Send + Sync>,
}

impl PointerWatch {
    pub fn start(calls: StallGuard) -> PointerWatch {
        let pointers = Pointers::default();
        PointerWatch { _task: AbortOnDropHandle::new(tokio::spawn(watch(pointers.clone(), calls))), pointers }
    }

    /// The first look counts as a move, since one may have come before it.
    pub fn add(&self, store: &Store, key: Key, tell: impl Fn() + Send + Sync + 'static) -> Arc<WatchedPointer> {
        let pointer = Arc::new(WatchedPointer {
            store: store.for_watching(),
            key,
            content: Mutex::default(),
            tell: Box::new(tell),
        });
        self.pointers.lock().push(Arc::downgrade(&pointer));
        pointer
    }
}

async fn watch(pointers: Pointers, calls: StallGuard) {
    loop {
        sleep(POINTER_WATCH_INTERVAL).await;
        pointers.lock().retain(|pointer| pointer.strong_count() > 0);
        let due: Vec<Arc<WatchedPointer>> = pointers.lock().iter().filter_map(Weak::upgrade).collect();
        if due.is_empty() {
            continue;
        }
        let look = async move {
            for pointer in due {
                pointer.look().await;
            }
            Ok(())
        };
        let _ = calls.run(PATIENCE, look).await;
    }
}

impl WatchedPointer {
    async fn look(&self) {
        let stored = self.store.get(&self.key, POINTER_BYTES).await.ok().flatten();
        let content = stored.map(|stored| stored.bytes.to_vec()).unwrap_or_default();
        if std::mem::replace(&mut *self.content.lock(), content.clone()) != content {
            (self.tell)();
        }
    }
}
