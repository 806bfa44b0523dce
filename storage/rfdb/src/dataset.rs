//! RFDB behind the format trait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use compactd_policy::{Fragment, Group};
use compactd_storage::{
    Chore, ChoreKind, Commit, Dataset, Edit, Error, Field, Format, Garbage, JobIo, Key, OpenOptions, Published,
    Reading, Result, Retention, Store, Survey, Task, Verification, Waste, json,
};
use parking_lot::Mutex;

use crate::fold::{self, Folded};
use crate::manifest::{self, Descriptor, INDEX, Kind, LOCK, Manifest, POINTER, Pointer};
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

/// Each shard's nodes and edges are a group to show. No strategy applies to them: the only work is the fold of all.
fn describe(manifest: &Manifest, threshold: usize) -> Field {
    let fragment = |segment: &Descriptor| Fragment {
        size: segment.byte_size,
        bytes: segment.byte_size,
        identity: segment.segment_id,
        is_held: true,
        ..Fragment::default()
    };
    let mut groups: BTreeMap<String, Vec<Fragment>> = BTreeMap::new();
    for segment in manifest.segments() {
        let kind = if segment.segment_type == Kind::Nodes { "nodes" } else { "edges" };
        groups.entry(format!("{:02}/{kind}", segment.shard_id)).or_default().push(fragment(segment));
    }
    let mut level0: BTreeMap<u16, usize> = BTreeMap::new();
    manifest.level0().for_each(|segment| *level0.entry(segment.shard_id).or_default() += 1);
    let is_due = level0.values().any(|&count| count >= threshold) || (threshold == 1 && manifest.tombstones() > 0);

    let mut all =
        Group { key: "segments".to_owned(), fragments: manifest.segments().map(fragment).collect(), capacity: 0 };
    all.capacity = all.bytes().div_ceil(groups.len().max(1) as u64);
    Field {
        name: "graph".to_owned(),
        modality: "nodes and edges".to_owned(),
        kind: "graph",
        cells: groups.len() as u64,
        groups: groups.into_iter().map(|(key, fragments)| Group { key, fragments, capacity: u64::MAX }).collect(),
        chores: vec![Chore { kind: ChoreKind::Fold, group: all, due_at: is_due.then_some(Duration::ZERO) }],
        readings: vec![Reading::new(
            "stored_tombstones",
            "Tombstones that the dataset keeps.",
            manifest.tombstones() as f64,
        )],
        ..Field::default()
    }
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
        if commit.base.is_some_and(|base| base != version.to_string()) {
            return Err(Error::conflict("the database changed during the compaction, so nothing was published"));
        }
        let (current, index) = (Manifest::load(store, version).await?.0, manifest::read_required(store, INDEX).await?);
        let Some(delta) = commit::prepare(store, &current, &folded, &index, self.options.clock.now()).await? else {
            self.discard(commit.edits).await;
            return Ok(Published::nothing(commit.edits));
        };
        let counts = [(
            "tombstones_removed".to_owned(),
            (delta.removed_tombstone_nodes.len() + delta.removed_tombstone_edges.len()) as u64,
        )]
        .into();
        let published = Published { version: Some(delta.version.to_string()), applied: vec![true], counts };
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
