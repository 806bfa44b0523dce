//! RFDB behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Format, Garbage, JobIo, Key, OpenOptions, Published, Result, Retention, RowCount, Store,
    Survey, Task, Verification, Waste,
};
use parking_lot::Mutex;

use crate::fold::{self, Folded};
use crate::manifest::{self, INDEX, LOCK, Manifest, POINTER, Pointer};
use crate::stamp::{self, Stamps};
use crate::survey::describe;
use crate::{commit, gc, publish, verify};

/// A directory is one database.
const ONLY_REF: &str = "main";

pub struct Rfdb;

#[async_trait]
impl Format for Rfdb {
    fn name(&self) -> &'static str {
        "rfdb"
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
        options.rules.refuse_publish_to(self)?;
        Ok(Some(Arc::new(Database { store: store.clone(), options: options.clone(), survey: Mutex::default() })))
    }

    async fn find_garbage(&self, store: &Store, retention: Retention) -> Result<Garbage> {
        gc::find(store, retention).await
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[Waste]) -> Result<()> {
        gc::delete(store, witness, batch).await
    }
}

struct Database {
    store: Store,
    options: OpenOptions,
    /// The latest survey, with the stamps of the manifests that it was read from.
    survey: Mutex<Option<(Stamps, Arc<Survey>)>>,
}

impl Database {
    fn is_served(&self) -> Result<bool> {
        self.store.is_locked(&Key::new(LOCK)?)
    }
}

#[async_trait]
impl Dataset for Database {
    fn format(&self) -> &'static str {
        Rfdb.name()
    }

    fn store(&self) -> &Store {
        &self.store
    }

    async fn recover(&self) -> Result<()> {
        commit::clear_staged(&self.store).await?;
        // A server that starts while we hold the lock stays up without its database, so we take it only if we must.
        let next = manifest::delta_key(Pointer::read(&self.store).await?.saturating_add(1))?;
        if self.store.len_of(&next).await?.is_some() && !self.is_served()? {
            commit::roll_back(&self.store, &commit::lock(&self.store)?).await?;
        }
        Ok(())
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        let version = Pointer::read(&self.store).await?;
        let locked = self.is_served()?.then_some(commit::LOCKED);
        // The number alone says too little: a database that is restored or made anew reaches it again.
        let stamps = stamp::of_manifests(&self.store, version)?;
        if let Some((surveyed_stamps, survey)) = &*self.survey.lock()
            && *surveyed_stamps == stamps
            && survey.version == version.to_string()
            && survey.locked == locked
        {
            return Ok(survey.clone());
        }
        let (manifest, _) = Manifest::load(&self.store, version).await?;
        let field = describe(&self.store, &manifest, self.options.rules.level0_threshold)?;
        let survey = Arc::new(Survey { locked, ..Survey::new(version, vec![field], manifest) });
        *self.survey.lock() = Some((stamps, survey.clone()));
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit> {
        fold::fold(task, io, &self.options.entropy).await
    }

    async fn check_outputs(&self, edit: &Edit, io: &JobIo) -> Result<RowCount> {
        Folded::of(edit)?.check_outputs(io).await
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        let published = publish::publish(&self.store, &self.options, commit).await?;
        if published.version.is_none() {
            self.discard(commit.edits).await;
        }
        Ok(published)
    }

    async fn discard(&self, edits: &[Edit]) {
        // The next start clears what this cannot.
        let _ = self.store.delete_all(edits.iter().flat_map(|edit| &edit.outputs).map(|output| &output.key)).await;
    }

    async fn verify(&self, io: &JobIo) -> Result<Verification> {
        verify::verify(io).await
    }
}
