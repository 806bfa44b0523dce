//! Tonbo behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Dataset, Format, Garbage, GarbageObject, Key, OpenOptions, Result, Search, SettingsSchema, Store,
};

use crate::codec::manifest::Table;
use crate::dataset::TonboTable;
use crate::gc;
use crate::settings::{SCHEMA, Settings};

/// Tonbo tables, on a disk or on S3.
pub struct Tonbo;

#[async_trait]
impl Format for Tonbo {
    fn schema(&self) -> SettingsSchema {
        SCHEMA
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        Ok(Table::all(store).await?.into_keys().collect())
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        let Some(table) = Table::all(store).await?.remove(&options.ref_name) else { return Ok(None) };
        let options = &options.with_settings(Settings::read(&options.settings)?);
        Ok(Some(Arc::new(TonboTable::new(store, options, table))))
    }

    async fn find_garbage(&self, store: &Store, search: Search<'_>) -> Result<Garbage> {
        gc::find(store, search.retention).await
    }

    fn may_trash(&self, key: &Key) -> bool {
        gc::is_sst(key)
    }

    async fn change_mark(&self, store: &Store) -> Result<String> {
        gc::witness(store).await
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[GarbageObject]) -> Result<()> {
        Garbage::check_witness(&gc::witness(store).await?, witness)?;
        store.delete_all(batch.iter().map(|object| &object.key)).await
    }
}
