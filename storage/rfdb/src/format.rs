//! RFDB behind the format trait: what concerns a whole store.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Dataset, Format, Garbage, GarbageObject, Key, OpenOptions, Result, Search, SettingsSchema, Store,
};

use crate::codec::manifest::{INDEX, POINTER, Pointer};
use crate::dataset::Database;
use crate::gc;
use crate::settings::{SCHEMA, Settings};

/// A directory is one database.
const ONLY_REF: &str = "main";

/// RFDB graphs, on a disk and at rest.
pub struct Rfdb;

#[async_trait]
impl Format for Rfdb {
    fn schema(&self) -> SettingsSchema {
        SCHEMA
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        let is_database = store.directory().is_some()
            && store.len_of(&Key::new(POINTER)?).await?.is_some()
            && store.len_of(&Key::new(INDEX)?).await?.is_some();
        Ok(is_database.then(|| ONLY_REF.to_owned()).into_iter().collect())
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        if !self.refs(store).await?.contains(&options.ref_name) {
            return Ok(None);
        }
        let options = options.with_settings(Settings::read(&options.settings)?);
        Ok(Some(Arc::new(Database::new(store, options))))
    }

    async fn find_garbage(&self, store: &Store, search: Search<'_>) -> Result<Garbage> {
        gc::find(store, search.retention).await
    }

    fn may_trash(&self, _: &Key) -> bool {
        false
    }

    async fn change_mark(&self, store: &Store) -> Result<String> {
        Ok(Pointer::read(store).await?.to_string())
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[GarbageObject]) -> Result<()> {
        gc::delete(store, witness, batch).await
    }
}
