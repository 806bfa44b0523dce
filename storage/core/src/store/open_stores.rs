//! Opens each store once, however many datasets it has.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Backend, Inner, Location, Store, StoreOptions};
use crate::Result;

type ByLocation = BTreeMap<Location, (StoreOptions, Weak<Inner>)>;

/// The stores that a process has open. Each closes with its last handle.
#[derive(Clone, Default)]
pub struct OpenStores(Arc<Mutex<ByLocation>>);

impl OpenStores {
    /// As [`Store::open`], but the handle shares its descriptors, connections and memos with all others on the store.
    pub fn open(&self, location: &Location, options: &StoreOptions) -> Result<Store> {
        let find = |stores: &ByLocation| {
            stores.get(location).filter(|(known, _)| known == options).and_then(|(_, store)| store.upgrade())
        };
        // A mount can hang, so nothing touches it under the lock.
        let known = find(&self.0.lock());
        let is_current = |store: &&Arc<Inner>| match &store.backend {
            Backend::Local(local) => local.check_root().is_ok(),
            Backend::Remote(_) => true,
        };
        if let Some(store) = known.as_ref().filter(is_current) {
            return Ok(Store(store.clone(), None).counted_apart());
        }
        let opened = Store::open(location, options)?;
        let mut stores = self.0.lock();
        let opened_meanwhile = find(&stores).filter(|store| known.as_ref().is_none_or(|old| !Arc::ptr_eq(old, store)));
        let store = opened_meanwhile.unwrap_or(opened.0);
        stores.insert(location.clone(), (options.clone(), Arc::downgrade(&store)));
        Ok(Store(store, None).counted_apart())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;
    use crate::{Key, Request};

    #[tokio::test]
    async fn handles_share_a_store_until_it_is_replaced_and_count_apart() {
        let (top, stores) = (tempfile::tempdir().unwrap(), OpenStores::default());
        let root = top.path().join("root");
        let open = || stores.open(&Location::Directory(root.clone()), &StoreOptions::default()).unwrap();
        let are_one = |left: &Store, right: &Store| Arc::ptr_eq(&left.memo::<AtomicBool>(), &right.memo());
        std::fs::create_dir(&root).unwrap();

        let (first, second) = (open(), open());
        first.get(&Key::new("object").unwrap(), 9).await.unwrap();
        assert!(are_one(&first, &second));
        assert_eq!([&first, &second].map(|store| store.requests(Request::Get)), [1, 0]);

        std::fs::rename(&root, top.path().join("away")).unwrap();
        std::fs::create_dir(&root).unwrap();
        let third = open();
        assert!(!are_one(&first, &third) && are_one(&third, &open()));
    }
}
