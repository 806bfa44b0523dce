//! DreamDB behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Error, Format, JobIo, OpenOptions, Published, Result, Store, Survey, Task, Verification,
};
use parking_lot::Mutex;

use crate::commit::{Draft, apply_edits};
use crate::hash::Hash;
use crate::refs::{self, Ref};
use crate::snapshot::Snapshot;
use crate::swap::Move;
use crate::{execute, verify};

pub struct DreamDb;

#[async_trait]
impl Format for DreamDb {
    fn name(&self) -> &'static str {
        "dreamdb"
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        Ok(refs::list(store).await?.into_iter().filter(|name| !refs::is_tag(name)).collect())
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        let source = Ref::new(store, &options.ref_name)?;
        if source.read().await?.is_none() {
            return Ok(None);
        }
        let (store, options) = (store.clone(), options.clone());
        Ok(Some(Arc::new(DreamDataset { store, options, source, cache: Mutex::default(), in_doubt: Mutex::default() })))
    }
}

struct DreamDataset {
    store: Store,
    options: OpenOptions,
    source: Ref,
    cache: Mutex<Cache>,
    /// A publish whose outcome is not known yet.
    in_doubt: Mutex<Option<Attempt>>,
}

#[derive(Default)]
struct Cache {
    snapshot: Option<Arc<Snapshot>>,
    survey: Option<Arc<Survey>>,
}

#[derive(Clone)]
struct Attempt {
    swap: Move,
    edits: Vec<Edit>,
    applied: Vec<bool>,
}

impl DreamDataset {
    async fn snapshot(&self, hash: Hash) -> Result<Arc<Snapshot>> {
        let previous = self.cache.lock().snapshot.clone();
        // A refused field is read again each time, so that a repair is noticed.
        if let Some(same) = previous.as_ref().filter(|same| same.hash == hash && !same.has_refused_field()) {
            return Ok(same.clone());
        }
        let snapshot = Arc::new(Snapshot::load(&self.store, hash, previous.as_deref()).await?);
        self.cache.lock().snapshot = Some(snapshot.clone());
        Ok(snapshot)
    }

    fn moved(&self) -> Error {
        Error::conflict(format!(
            "the Ref `{}` moved during the compaction, so nothing was published",
            self.source.name()
        ))
    }

    async fn send(&self, attempt: Attempt, lock: &compactd_storage::SwapLock) -> Result<Published> {
        *self.in_doubt.lock() = Some(attempt.clone());
        let has_landed = attempt.swap.send(&self.store, &self.source, lock).await?;
        *self.in_doubt.lock() = None;
        if has_landed {
            Ok(Published { version: Some(attempt.swap.to.to_string()), applied: attempt.applied })
        } else {
            Err(self.moved())
        }
    }
}

#[async_trait]
impl Dataset for DreamDataset {
    fn format(&self) -> &'static str {
        DreamDb.name()
    }

    fn store(&self) -> &Store {
        &self.store
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        let snapshot = self.snapshot(self.source.read_required().await?.manifest).await?;
        let is_current =
            |survey: &Arc<Survey>| survey.snapshot::<Snapshot>().is_ok_and(|seen| std::ptr::eq(seen, &*snapshot));
        if let Some(survey) = self.cache.lock().survey.clone().filter(is_current) {
            return Ok(survey);
        }
        let fields = snapshot.fields.iter().map(|field| snapshot.describe(&self.store, field)).collect();
        let survey = Arc::new(Survey { version: snapshot.hash.to_string(), fields, snapshot });
        self.cache.lock().survey = Some(survey.clone());
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit> {
        execute::execute(task, io).await
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        // Holding a local Ref's lock while the metadata is rebuilt means that no writer can starve us.
        let lock = self.source.lock().await?;
        let in_doubt = self.in_doubt.lock().clone();
        if let Some(attempt) = in_doubt.filter(|attempt| attempt.edits == commit.edits) {
            return self.send(attempt, &lock).await;
        }
        let tip = self.source.read_required().await?;
        if commit.base.is_some_and(|base| base != tip.manifest.to_string()) {
            return Err(self.moved());
        }
        let mut snapshot = Snapshot::clone(&*self.snapshot(tip.manifest).await?);
        let applied = apply_edits(&self.store, &mut snapshot, commit.edits)?;
        let draft = Draft::new(&snapshot)?;
        if !draft.has_changes {
            return Ok(Published { version: None, applied: vec![false; applied.len()] });
        }
        let manifest = draft.write(&self.store, self.options.clock.now_nanos(), "compact").await?;
        self.send(
            Attempt { swap: Move { from: Some(tip), to: manifest }, edits: commit.edits.to_vec(), applied },
            &lock,
        )
        .await
    }

    async fn verify(&self, io: &JobIo) -> Result<Verification> {
        verify::verify(io, self.source.read_required().await?.manifest).await
    }
}
