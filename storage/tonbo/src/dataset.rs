//! Tonbo behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{Dataset, Format, Garbage, OpenOptions, Result, Retention, Store, Waste};

use crate::gc;
use crate::manifest::Table;
use crate::table::{FORMAT_NAME, TonboTable};

pub struct Tonbo;

#[async_trait]
impl Format for Tonbo {
    fn name(&self) -> &'static str {
        FORMAT_NAME
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        Ok(Table::all(store).await?.into_keys().collect())
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        let Some(table) = Table::all(store).await?.remove(&options.ref_name) else { return Ok(None) };
        options.rules.refuse_publish_to(self)?;
        Ok(Some(Arc::new(TonboTable::new(store, options, table))))
    }

    async fn find_garbage(&self, store: &Store, retention: Retention) -> Result<Garbage> {
        gc::find(store, retention).await
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[Waste]) -> Result<()> {
        Garbage::check_witness(&gc::witness(store).await?, witness)?;
        store.delete_all(batch.iter().map(|waste| &waste.key)).await
    }
}
