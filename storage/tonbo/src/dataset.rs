//! One Tonbo table behind the dataset trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Error, InDoubt, Key, Published, Result, RowCount, Store, Survey, Task, TaskIo, Verification,
};
use parking_lot::Mutex;

use crate::codec::log::{Log, Position, Transaction};
use crate::codec::manifest::{Table, sst_key};
use crate::edit::{Detail, Replacement};
use crate::publish::own_outputs::{OwnOutputs, keys_of};
use crate::publish::upgrade::upgrade;
use crate::publish::{self, NextVersion};
use crate::settings::{Options, SCHEMA};
use crate::survey::{self, TimeSpans};
use crate::version::content::Listing;
use crate::version::tip::Tip;
use crate::{merge, verify};

pub struct TonboTable {
    store: Store,
    options: Options,
    log: Log,
    /// The table that had the Ref at first. Another one can take its place at any time.
    opened: Table,
    last_survey: Mutex<Option<Arc<LastSurvey>>>,
    outputs: Mutex<OwnOutputs>,
    in_doubt: InDoubt<Attempt>,
}

struct LastSurvey {
    /// Of the newest segment. A log that was restored or begun anew can reach the same number with other content.
    segment_hash: Option<blake3::Hash>,
    survey: Arc<Survey>,
    times: TimeSpans,
}

/// A commit that is about to be sent, or whose outcome is not known.
struct Attempt {
    after: Tip,
    next: NextVersion,
    transaction: Transaction,
    edits: Vec<Edit>,
    /// Those of its outputs that were ours to discard.
    own_outputs: Vec<Key>,
}

fn lost() -> Error {
    Error::conflict("the host committed during the compaction, so nothing was published")
}

impl TonboTable {
    pub fn new(store: &Store, options: &Options, opened: Table) -> TonboTable {
        TonboTable {
            store: store.clone(),
            options: options.clone(),
            log: Log::new(store, "version"),
            opened,
            last_survey: Mutex::default(),
            outputs: Mutex::default(),
            in_doubt: InDoubt::default(),
        }
    }

    /// `None` if the table has been dropped.
    async fn tip_at(&self, position: Position) -> Result<Option<Tip>> {
        Tip::at(&self.store, position, &self.options.ref_name, &self.opened.name).await
    }

    async fn existing_tip_at(&self, position: Position) -> Result<Tip> {
        let gone =
            || Error::usage(format!("the table `{}` is no longer in {}", self.opened.name, self.store.location()));
        self.tip_at(position).await?.ok_or_else(gone)
    }

    /// `None` for an edit that cannot apply any more.
    async fn replacement_of(&self, edit: &Edit) -> Result<Option<Replacement>> {
        match Detail::decode(edit)? {
            Detail::ByContent(replacement) => Ok(Some(replacement)),
            Detail::ByPaths(old) => match self.tip_at(self.log.position().await?).await? {
                Some(tip) => upgrade(&self.store, &self.options, &tip, old).await,
                None => Ok(None),
            },
        }
    }

    /// Whether the table is still exactly the one that the attempt was made for.
    async fn is_still_next(&self, attempt: &Attempt) -> Result<bool> {
        if self.tip_at(self.log.position().await?).await?.as_ref() != Some(&attempt.after) {
            return Ok(false);
        }
        let listing = Listing::read(&self.store).await?;
        for replacement in &attempt.next.replacements {
            if !replacement.has_its_inputs(&self.store, &listing).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Settles an attempt in doubt. In a log that has been restored meanwhile, its place may be free for all that.
    async fn send_again(&self, attempt: Arc<Attempt>) -> Result<Published> {
        if self.is_still_next(&attempt).await? || self.log.holds(&attempt.transaction).await? {
            return self.send(attempt).await;
        }
        Err(self.give_up(&attempt))
    }

    fn give_up(&self, attempt: &Attempt) -> Error {
        self.in_doubt.settle();
        self.outputs.lock().add(&attempt.own_outputs);
        lost()
    }

    async fn send(&self, attempt: Arc<Attempt>) -> Result<Published> {
        if !self.log.commit(&attempt.transaction).await? {
            return Err(self.give_up(&attempt));
        }
        let now = self.options.clock.now();
        if let Err(error) = publish::note_obsolete(&self.store, &attempt.after.table, &attempt.next.obsolete, now).await
        {
            tracing::warn!(%error, "the replaced files are not in the gc log; `compactd gc` will find them");
        }
        self.discard(&attempt.edits).await;
        // Only now: if the steps above hang, the repeat still has to report this commit.
        self.in_doubt.settle();
        let version = Some((attempt.after.position.seq() + 1).to_string());
        Ok(Published { version, applied: attempt.next.applied.clone(), ..Published::default() })
    }

    async fn publish_nothing(&self, edits: &[Edit]) -> Published {
        self.discard(edits).await;
        Published::nothing(edits)
    }
}

#[async_trait]
impl Dataset for TonboTable {
    fn format(&self) -> &'static str {
        SCHEMA.format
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
        let position = self.log.position().await?;
        let seq = position.seq();
        let segment_hash = self.log.segment_bytes(seq).await?.map(|bytes| blake3::hash(&bytes));
        let last = self.last_survey.lock().clone();
        if let Some(last) = &last
            && last.survey.version == seq.to_string()
            && segment_hash.is_some()
            && last.segment_hash == segment_hash
        {
            return Ok(last.survey.clone());
        }
        let tip = self.existing_tip_at(position).await?;
        let mut times = last.map(|last| last.times.clone()).unwrap_or_default();
        let field =
            survey::describe(&self.store, &tip.table, &tip.state.version, &self.options.settings, &mut times).await?;
        let survey = Arc::new(Survey::new(seq, vec![field], tip));
        *self.last_survey.lock() = Some(Arc::new(LastSurvey { segment_hash, survey: survey.clone(), times }));
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &TaskIo) -> Result<Edit> {
        let edit = merge::execute(task, io, &self.options).await?;
        self.outputs.lock().add(keys_of([&edit]));
        Ok(edit)
    }

    fn input_named(&self, task: &Task, object: &str) -> Option<u64> {
        let is_object = |path: &String| sst_key(path).is_ok_and(|key| key.as_str() == object);
        let mut ssts = task.survey.snapshot::<Tip>().ok()?.state.version.all();
        let position = ssts.position(|(_, sst)| is_object(&sst.data_path) || sst.delete_path.iter().any(is_object))?;
        Some(task.group().fragments.get(position)?.identity)
    }

    async fn check_outputs(&self, edit: &Edit, io: &TaskIo) -> Result<RowCount> {
        match Detail::decode(edit)? {
            Detail::ByContent(replacement) => verify::check_ssts(io, &replacement.table, &replacement.outputs).await,
            Detail::ByPaths(old) => verify::check_ssts(io, &self.opened, &old.outputs).await,
        }
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        if let Some(attempt) = self.in_doubt.attempt_for(commit.edits) {
            return self.send_again(attempt).await;
        }
        let mut replacements = Vec::new();
        for edit in commit.edits {
            replacements.push(self.replacement_of(edit).await?);
        }
        let position = self.log.recover(self.options.clock.now()).await?;
        let Some(tip) = self.tip_at(position).await? else { return Ok(self.publish_nothing(commit.edits).await) };
        let next = NextVersion::new(&self.store, &tip, replacements).await?;
        if next.replacements.is_empty() {
            return Ok(self.publish_nothing(commit.edits).await);
        }
        // Comparing the inputs can take a while, and in a log that was set back meanwhile the next place is free too.
        if commit.is_stale(tip.position.seq()) || self.log.position().await? != tip.position {
            return Err(lost());
        }
        let transaction = next.transaction(&tip, &self.log.segment_key(tip.position.seq() + 1)?)?;
        let applied = commit.edits.iter().zip(&next.applied).filter(|(_, is_applied)| **is_applied);
        let own_outputs = self.outputs.lock().take_to_commit(keys_of(applied.map(|(edit, _)| edit)))?;
        let attempt = Attempt { after: tip, next, transaction, edits: commit.edits.to_vec(), own_outputs };
        self.send(self.in_doubt.begin(commit.edits, attempt)).await
    }

    async fn discard(&self, edits: &[Edit]) {
        let keys = self.outputs.lock().take_to_discard(keys_of(edits));
        if let Err(error) = self.store.delete_all(keys.iter()).await {
            tracing::warn!(%error, "cannot remove unpublished outputs; `compactd gc` will find them");
        }
    }

    async fn verify(&self, io: &TaskIo) -> Result<Verification> {
        verify::check_table(io, &self.existing_tip_at(self.log.position().await?).await?).await
    }
}
