//! What the simulation needs to know about a format.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use compactd_dreamdb::demo::{DemoDataset, Row};
use compactd_storage::{Clock, Format, Result, Store};

/// The rows that a reader should see: a value for each key.
pub type Model = BTreeMap<u64, u64>;

/// What the writer changes in one commit.
#[derive(Clone, Debug)]
pub enum Write {
    /// Pairs of a key and its value.
    Put(Vec<(u64, u64)>),
    /// The keys whose rows go.
    Delete(Vec<u64>),
}

impl Write {
    /// Changes `model` as the commit should change the dataset.
    pub fn apply(&self, model: &mut Model) {
        match self {
            Write::Put(rows) => model.extend(rows.iter().copied()),
            Write::Delete(keys) => model.retain(|key, _| !keys.contains(key)),
        }
    }
}

/// A format under test, with a writer and a reader that stand in for its own.
#[async_trait]
pub trait Subject: Send + Sync {
    /// What the daemons open the dataset with.
    fn format(&self) -> &'static dyn Format;

    /// Whether writing this key is what commits.
    fn commits(&self, key: &str) -> bool;

    /// Whether this key is the first to show a collector which objects a writer has staged.
    fn ends_staging(&self, key: &str) -> bool {
        self.commits(key)
    }

    /// Whether a key may be written again, with another value or after its deletion.
    fn has_updates(&self) -> bool;

    /// Writes the empty dataset, before any daemon starts.
    async fn create(&self, store: &Store, clock: Arc<dyn Clock>) -> Result<()>;

    /// One try at one commit.
    async fn write(&self, store: &Store, clock: Arc<dyn Clock>, write: &Write) -> Result<()>;

    /// Reads every object of the current version, and checks whatever hashes the format has.
    async fn read(&self, store: &Store, clock: Arc<dyn Clock>) -> Result<Model>;
}

/// One field of vectors: a key is an anchor, and its value is the vector's first component.
pub struct DreamDb;

impl DreamDb {
    fn dataset(store: &Store, clock: Arc<dyn Clock>) -> Result<DemoDataset> {
        DemoDataset::new(store, "main", clock, 3, 2)
    }
}

#[async_trait]
impl Subject for DreamDb {
    fn format(&self) -> &'static dyn Format {
        &compactd_dreamdb::DreamDb
    }

    fn commits(&self, key: &str) -> bool {
        key.starts_with("refs/")
    }

    fn ends_staging(&self, key: &str) -> bool {
        key.starts_with("manifests/")
    }

    fn has_updates(&self) -> bool {
        false
    }

    async fn create(&self, store: &Store, clock: Arc<dyn Clock>) -> Result<()> {
        DreamDb::dataset(store, clock)?.create().await
    }

    async fn write(&self, store: &Store, clock: Arc<dyn Clock>, write: &Write) -> Result<()> {
        let row = |&(anchor, value): &(u64, u64)| {
            (anchor, vec![value as f32, (anchor % 7) as f32 * 300.0 - 900.0, (anchor % 5) as f32 * 400.0 - 700.0])
        };
        match write {
            Write::Put(rows) => {
                DreamDb::dataset(store, clock)?.append(&rows.iter().map(row).collect::<Vec<Row>>()).await
            }
            Write::Delete(anchors) => DreamDb::dataset(store, clock)?.delete(anchors).await,
        }
    }

    async fn read(&self, store: &Store, clock: Arc<dyn Clock>) -> Result<Model> {
        Ok(DreamDb::dataset(store, clock)?
            .read()
            .await?
            .into_iter()
            .map(|(anchor, vector)| (anchor, vector[0] as u64))
            .collect())
    }
}

/// One table of numbers, in which each write adds a level-0 SST.
pub struct Tonbo;

#[async_trait]
impl Subject for Tonbo {
    fn format(&self) -> &'static dyn Format {
        &compactd_tonbo::Tonbo
    }

    fn commits(&self, key: &str) -> bool {
        key.starts_with("manifest/version/segments/")
    }

    fn has_updates(&self) -> bool {
        true
    }

    async fn create(&self, store: &Store, _: Arc<dyn Clock>) -> Result<()> {
        compactd_tonbo::test_writer::create(store).await
    }

    async fn write(&self, store: &Store, clock: Arc<dyn Clock>, write: &Write) -> Result<()> {
        let rows = match write {
            Write::Put(rows) => rows.iter().map(|&(key, value)| (key, Some(value))).collect(),
            Write::Delete(keys) => keys.iter().map(|&key| (key, None)).collect(),
        };
        compactd_tonbo::test_writer::write(store, &rows, clock.now()).await
    }

    async fn read(&self, store: &Store, _: Arc<dyn Clock>) -> Result<Model> {
        compactd_tonbo::test_writer::read(store).await
    }
}
