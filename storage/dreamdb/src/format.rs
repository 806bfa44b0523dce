//! DreamDB behind the format trait: what concerns a whole store.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Dataset, Format, Garbage, GarbageObject, Key, OpenOptions, Result, Search, SettingsSchema, Store,
};

use crate::dataset::DreamDataset;
use crate::gc;
use crate::settings::{SCHEMA, Settings};
use crate::version::refs;

/// DreamDB stores, on a disk or on S3.
pub struct DreamDb;

#[async_trait]
impl Format for DreamDb {
    fn schema(&self) -> SettingsSchema {
        SCHEMA
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        Ok(refs::list(store).await?.into_iter().filter(|name| !refs::is_tag(name)).collect())
    }

    fn is_frozen(&self, ref_name: &str) -> bool {
        refs::is_frozen(ref_name)
    }

    fn can_trim_history(&self) -> bool {
        true
    }

    async fn find_garbage(&self, store: &Store, search: Search<'_>) -> Result<Garbage> {
        gc::find(store, search).await
    }

    fn may_trash(&self, key: &Key) -> bool {
        gc::deletable(key).is_some()
    }

    async fn change_mark(&self, store: &Store) -> Result<String> {
        let refs = store.list("refs").await?;
        Ok(format!("{:?}", refs.iter().map(|listed| (&listed.key, listed.modified, listed.tag)).collect::<Vec<_>>()))
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[GarbageObject]) -> Result<()> {
        Garbage::check_witness(&gc::witness(store).await?, witness)?;
        store.delete_all(batch.iter().map(|object| &object.key)).await
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        let options = &options.with_settings(Settings::of(options)?);
        Ok(DreamDataset::open(store, options).await?.map(|dataset| Arc::new(dataset) as Arc<dyn Dataset>))
    }
}
