//! RFDB behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Error, Format, Garbage, JobIo, Key, OpenOptions, Published, Result, Retention, Store,
    Survey, Task, Verification, Waste, json,
};
use parking_lot::Mutex;

use crate::fold::{self, Folded};
use crate::manifest::{self, INDEX, LOCK, Manifest, POINTER, Pointer};
use crate::survey::describe;
use crate::{commit, gc};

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
    survey: Mutex<Option<Arc<Survey>>>,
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
        let (version, locked) = (Pointer::read(&self.store).await?, self.is_served()?.then_some(commit::LOCKED));
        if let Some(survey) =
            self.survey.lock().clone().filter(|survey| survey.version == version.to_string() && survey.locked == locked)
        {
            return Ok(survey);
        }
        let (manifest, _) = Manifest::load(&self.store, version).await?;
        let survey = Arc::new(Survey {
            locked,
            ..Survey::new(version, vec![describe(&manifest, self.options.rules.level0_threshold)], manifest)
        });
        *self.survey.lock() = Some(survey.clone());
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit> {
        fold::fold(task, io, &self.options.entropy).await
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        let store = &self.store;
        // A fold takes every segment, so there is never a second one beside it.
        let [edit] = commit.edits else { return Ok(Published::nothing(commit.edits)) };
        let folded: Folded = json::parse("an edit", &edit.detail)?;
        let held = commit::lock(store)?;
        commit::roll_back(store, &held).await?;
        let version = Pointer::read(store).await?;
        if commit.is_stale(version) {
            return Err(Error::conflict("the database changed during the compaction, so nothing was published"));
        }
        let current = Manifest::load(store, version).await?.0;
        // What a server has done since can undo what the fold took for granted, and folding again is quick.
        if (version, fold::inputs(&current)) != (folded.version, folded.inputs.clone()) {
            self.discard(commit.edits).await;
            return Ok(Published::nothing(commit.edits));
        }
        let index = manifest::read_required(store, INDEX).await?;
        let delta = commit::prepare(store, &current, &folded, &index, self.options.clock.now()).await?;
        let counts = [("tombstones_removed".to_owned(), current.tombstones())].into();
        let published =
            Published { version: Some(delta.version.to_string()), applied: vec![true], counts, ..Published::default() };
        commit::commit(store, &held, current, index, &folded, delta).await.map(|()| published)
    }

    async fn discard(&self, edits: &[Edit]) {
        // The next start clears what this cannot.
        let _ = self.store.delete_all(edits.iter().flat_map(|edit| &edit.outputs).map(|output| &output.key)).await;
    }

    async fn verify(&self, io: &JobIo) -> Result<Verification> {
        let (manifest, _) = Manifest::load(&self.store, Pointer::read(&self.store).await?).await?;
        let mut report = Verification::default();
        for descriptor in manifest.segments() {
            let checked = fold::read_segment(io, descriptor)
                .await
                .and_then(|bytes| fold::parse_segment(descriptor, &bytes).map(|_| descriptor.byte_size));
            report.record(descriptor.key()?, checked)?;
        }
        Ok(report)
    }
}
