//! One RFDB database behind the dataset trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Key, Published, Result, RowCount, Store, Survey, Task, TaskIo, Verification,
};
use parking_lot::Mutex;

use crate::codec::manifest::{self, LOCK, Manifest, Pointer};
use crate::codec::stamp::{self, Stamps};
use crate::merge::{self, Digested, Folded};
use crate::publish::{self, commit};
use crate::settings::{Options, SCHEMA};
use crate::survey::describe;
use crate::verify;

pub struct Database {
    store: Store,
    options: Options,
    /// The latest survey, with the stamps of the manifests that it was read from.
    survey: Mutex<Option<(Stamps, Arc<Survey>)>>,
    /// What the latest fold has read, which spares its publish reading that again.
    last_inputs: Mutex<Option<Digested>>,
}

impl Database {
    pub fn new(store: &Store, options: Options) -> Database {
        Database { store: store.clone(), options, survey: Mutex::default(), last_inputs: Mutex::default() }
    }

    fn is_served(&self) -> Result<bool> {
        self.store.is_locked(&Key::new(LOCK)?)
    }
}

#[async_trait]
impl Dataset for Database {
    fn format(&self) -> &'static str {
        SCHEMA.format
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
        let field = describe(&self.store, &manifest, self.options.settings.level0_threshold)?;
        let survey = Arc::new(Survey { locked, ..Survey::new(version, vec![field], manifest) });
        *self.survey.lock() = Some((stamps, survey.clone()));
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &TaskIo) -> Result<Edit> {
        let (edit, inputs) = merge::fold(task, io, &self.options.entropy).await?;
        *self.last_inputs.lock() = Some(inputs);
        Ok(edit)
    }

    async fn check_outputs(&self, edit: &Edit, io: &TaskIo) -> Result<RowCount> {
        Folded::of(edit)?.check_outputs(io).await
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        let last_inputs = self.last_inputs.lock().clone();
        let published = publish::publish(&self.store, &self.options, last_inputs.as_ref(), commit).await?;
        if published.version.is_none() {
            self.discard(commit.edits).await;
        }
        Ok(published)
    }

    async fn discard(&self, edits: &[Edit]) {
        // The next start clears what this cannot.
        let _ = self.store.delete_all(edits.iter().flat_map(|edit| &edit.outputs).map(|output| &output.key)).await;
    }

    async fn verify(&self, io: &TaskIo) -> Result<Verification> {
        verify::verify(io).await
    }
}
