//! Tonbo behind the format trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Error, Format, Garbage, JobIo, Key, OpenOptions, Published, Result, Retention, Store,
    Survey, Task, Verification, Waste,
};
use parking_lot::Mutex;

use crate::log::{Log, Transaction};
use crate::manifest::{ObsoleteSst, Sst, Table, sst_key};
use crate::merge::Merger;
use crate::own_outputs::{OwnOutputs, keys_of};
use crate::reader::Input;
use crate::survey::{self, TimeSpans};
use crate::{execute, gc, publish};

pub struct Tonbo;

#[async_trait]
impl Format for Tonbo {
    fn name(&self) -> &'static str {
        "tonbo"
    }

    async fn refs(&self, store: &Store) -> Result<Vec<String>> {
        Ok(Table::all(store).await?.into_keys().collect())
    }

    async fn open(&self, store: &Store, options: &OpenOptions) -> Result<Option<Arc<dyn Dataset>>> {
        let Some(table) = Table::all(store).await?.remove(&options.ref_name) else { return Ok(None) };
        options.rules.refuse_publish_to(self)?;
        Ok(Some(Arc::new(TonboTable {
            store: store.clone(),
            options: options.clone(),
            log: Log::new(store, "version"),
            table,
            cache: Mutex::default(),
            outputs: Mutex::default(),
            in_doubt: Mutex::default(),
        })))
    }

    async fn find_garbage(&self, store: &Store, retention: Retention) -> Result<Garbage> {
        gc::find(store, retention).await
    }

    async fn delete_garbage(&self, store: &Store, witness: &str, batch: &[Waste]) -> Result<()> {
        Garbage::check_witness(&gc::witness(store).await?, witness)?;
        store.delete_all(batch.iter().map(|waste| &waste.key)).await
    }
}

struct TonboTable {
    store: Store,
    options: OpenOptions,
    log: Log,
    table: Table,
    cache: Mutex<(Option<Arc<Survey>>, TimeSpans)>,
    outputs: Mutex<OwnOutputs>,
    in_doubt: Mutex<Option<Arc<Attempt>>>,
}

struct Attempt {
    transaction: Transaction,
    edits: Vec<Edit>,
    published: Published,
    obsolete: Vec<ObsoleteSst>,
    /// Those of its outputs that were ours to discard.
    own_outputs: Vec<Key>,
}

fn lost() -> Error {
    Error::conflict("the host committed during the compaction, so nothing was published")
}

impl TonboTable {
    async fn send(&self, attempt: Arc<Attempt>) -> Result<Published> {
        *self.in_doubt.lock() = Some(attempt.clone());
        let has_landed = self.log.commit(&attempt.transaction).await?;
        if !has_landed {
            *self.in_doubt.lock() = None;
            self.outputs.lock().add(&attempt.own_outputs);
            return Err(lost());
        }
        if let Err(error) =
            publish::note_obsolete(&self.store, &self.table, &attempt.obsolete, self.options.clock.now()).await
        {
            tracing::warn!(%error, "the replaced files are not in the gc log; `compactd gc` will find them");
        }
        self.discard(&attempt.edits).await;
        // Only now: if the steps above hang, the repeat still has to report this commit.
        *self.in_doubt.lock() = None;
        Ok(attempt.published.clone())
    }

    async fn verify_sst(&self, io: &JobIo, sst: &Sst) -> Result<u64> {
        let (before, inputs) = (io.meter().bytes_read(), Input::of(io, sst).await?);
        Merger::new(&self.table.primary_key_columns, &inputs[0])?.run(io, inputs, |_, _, _| Ok(())).await?;
        Ok(io.meter().bytes_read() - before)
    }
}

#[async_trait]
impl Dataset for TonboTable {
    fn format(&self) -> &'static str {
        Tonbo.name()
    }

    fn store(&self) -> &Store {
        &self.store
    }

    async fn recover(&self) -> Result<()> {
        let now = self.options.clock.now();
        self.log.recover(now).await?;
        Log::new(&self.store, "gc").recover(now).await.map(drop)
    }

    async fn clear_dead_locks(&self) -> Result<()> {
        if self.store.directory().is_some() {
            self.log.clear_dead_locks().await?;
            Log::new(&self.store, "gc").clear_dead_locks().await?;
        }
        Ok(())
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        let seq = self.log.position().await?.seq();
        let (known, mut times) = self.cache.lock().clone();
        if let Some(survey) = known.filter(|survey| survey.version == seq.to_string()) {
            return Ok(survey);
        }
        let state = self.table.state(&self.log, seq).await?;
        let field = survey::describe(&self.store, &self.table, &state.version, &self.options.rules, &mut times).await?;
        let survey = Arc::new(Survey::new(seq, vec![field], state));
        *self.cache.lock() = (Some(survey.clone()), times);
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit> {
        let edit = execute::execute(task, io, &self.table, &self.options).await?;
        self.outputs.lock().add(keys_of([&edit]));
        Ok(edit)
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        let in_doubt = self.in_doubt.lock().clone();
        if let Some(attempt) = in_doubt.filter(|attempt| attempt.edits == commit.edits) {
            return self.send(attempt).await;
        }
        let position = self.log.recover(self.options.clock.now()).await?;
        if commit.is_stale(position.seq()) {
            return Err(lost());
        }
        let mut state = self.table.state(&self.log, position.seq()).await?;
        let (applied, obsolete) = publish::apply(&mut state.version, commit.edits)?;
        if !applied.contains(&true) {
            self.discard(commit.edits).await;
            return Ok(Published::nothing(commit.edits));
        }
        let named = commit.edits.iter().zip(&applied).filter(|(_, is_applied)| **is_applied).map(|(edit, _)| edit);
        let own_outputs = self.outputs.lock().take_to_commit(keys_of(named))?;
        let published = Published { version: Some((position.seq() + 1).to_string()), applied, ..Published::default() };
        let transaction = Transaction::new(&position, state.into_records()?)?;
        self.send(Arc::new(Attempt { transaction, edits: commit.edits.to_vec(), published, obsolete, own_outputs }))
            .await
    }

    async fn discard(&self, edits: &[Edit]) {
        let keys = self.outputs.lock().take_to_discard(keys_of(edits));
        if let Err(error) = self.store.delete_all(keys.iter()).await {
            tracing::warn!(%error, "cannot remove unpublished outputs; `compactd gc` will find them");
        }
    }

    async fn verify(&self, io: &JobIo) -> Result<Verification> {
        let state = self.table.state(&self.log, self.log.position().await?.seq()).await?;
        let mut report = Verification::default();
        for (_, sst) in state.version.all() {
            report.record(sst_key(&sst.data_path)?, self.verify_sst(io, sst).await)?;
        }
        Ok(report)
    }
}
