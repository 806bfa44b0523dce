//! One Ref of a DreamDB store behind the dataset trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Chore, ChoreKind, Commit, Dataset, Edit, Error, ErrorKind, Field, JobIo, OpenOptions, Published, Result, RowCount,
    Store, Survey, SwapLock, Task, Verification,
};
use parking_lot::Mutex;

use crate::branches::{Holds, Relatives};
use crate::commit::write_objects;
use crate::hash::Hash;
use crate::mirror::Mirror;
use crate::objects::NewObject;
use crate::patch::Patch;
use crate::publish::{self, Ground, Prepared};
use crate::refs::{self, Ref, Tip};
use crate::snapshot::Snapshot;
use crate::swap::Move;
use crate::upkeep::{Upkeep, purge};
use crate::{execute, proof, survey, verify};

pub const FORMAT_NAME: &str = "dreamdb";

pub struct DreamDataset {
    store: Store,
    options: OpenOptions,
    source: Ref,
    /// The `publish_to` Ref, which then moves in place of the source.
    target: Option<Ref>,
    cache: Mutex<Cache>,
    relatives: tokio::sync::Mutex<Relatives>,
    upkeep: tokio::sync::Mutex<Upkeep>,
    /// A publish whose outcome is not known yet.
    in_doubt: Mutex<Option<Arc<Attempt>>>,
}

#[derive(Default)]
struct Cache {
    snapshot: Option<Arc<Snapshot>>,
    mirror: Option<Arc<Mirror>>,
    survey: Option<(Shown, Arc<Survey>)>,
}

/// The Manifests of the source and the target that a survey shows.
type Shown = (Hash, Option<Hash>);

/// Where the Refs pointed at one time.
struct Tips {
    source: Tip,
    target: Option<Tip>,
}

struct Attempt {
    swap: Move,
    objects: Vec<NewObject>,
    edits: Vec<Edit>,
    published: Published,
}

impl DreamDataset {
    pub async fn open(store: &Store, options: &OpenOptions) -> Result<Option<DreamDataset>> {
        let source = Ref::new(store, &options.ref_name)?;
        if source.read().await?.is_none() {
            return Ok(None);
        }
        let target = options.rules.publish_to.as_ref().map(|name| Ref::new(store, name)).transpose()?;
        if target.as_ref().is_some_and(|target| target.name() == source.name() || refs::is_frozen(target.name())) {
            return Err(Error::usage("`publish_to` must name another Ref, and no snapshot or tag"));
        }
        Ok(Some(DreamDataset {
            store: store.clone(),
            options: options.clone(),
            source,
            target,
            cache: Mutex::default(),
            relatives: Default::default(),
            upkeep: Default::default(),
            in_doubt: Mutex::default(),
        }))
    }

    fn moving_ref(&self) -> &Ref {
        self.target.as_ref().unwrap_or(&self.source)
    }

    async fn tips(&self) -> Result<Tips> {
        // The target first, so that the source that we read is never older than the one that it reflects.
        let target = match &self.target {
            Some(target) => target.read().await?,
            None => None,
        };
        Ok(Tips { target, source: self.source.read_required().await? })
    }

    /// The source's snapshot, with the merges that the `publish_to` Ref already has.
    async fn view(&self, tips: &Tips) -> Result<(Snapshot, Option<Arc<Mirror>>)> {
        let (previous, known) = {
            let cache = self.cache.lock();
            (cache.snapshot.clone(), cache.mirror.clone())
        };
        let mirror = match (&tips.target, known) {
            (None, _) => None,
            (Some(tip), Some(known)) if known.snapshot.hash == tip.manifest => Some(known),
            (Some(tip), known) => {
                let names = (self.source.name(), self.moving_ref().name());
                Some(Arc::new(
                    Mirror::load(&self.store, names, tip.manifest, previous.as_deref(), known.as_deref()).await?,
                ))
            }
        };
        let mut view = Snapshot::load(&self.store, tips.source.manifest, previous.as_deref()).await?;
        let mut cache = self.cache.lock();
        (cache.snapshot, cache.mirror) = (Some(Arc::new(view.clone())), mirror.clone());
        drop(cache);
        mirror.iter().try_for_each(|mirror| mirror.carry_over(&self.store, &mut view))?;
        Ok((view, mirror))
    }

    fn is_behind(&self, view: &Snapshot, mirror: Option<&Mirror>) -> bool {
        self.target.is_some() && mirror.is_none_or(|mirror| mirror.source != view.hash)
    }

    fn moved(&self) -> Error {
        Error::conflict(format!(
            "the Ref `{}` moved during the compaction, so nothing was published",
            self.moving_ref().name()
        ))
    }

    /// Brings the other Refs up to date, if any rule looks at them. No branch minds a `publish_to` Ref moving.
    async fn relatives(&self, view: &Snapshot) -> Result<tokio::sync::MutexGuard<'_, Relatives>> {
        let (mut relatives, rules) = (self.relatives.lock().await, &self.options.rules);
        if self.target.is_none() && (rules.protect_branches || rules.keep_fast_forward) {
            relatives.refresh(&self.store, self.source.name(), view).await?;
        }
        Ok(relatives)
    }

    async fn send(&self, attempt: Arc<Attempt>, lock: &SwapLock) -> Result<Published> {
        *self.in_doubt.lock() = Some(attempt.clone());
        let has_landed = attempt.swap.send(&self.store, self.moving_ref(), lock).await?;
        *self.in_doubt.lock() = None;
        if has_landed { Ok(attempt.published.clone()) } else { Err(self.moved()) }
    }
}

#[async_trait]
impl Dataset for DreamDataset {
    fn format(&self) -> &'static str {
        FORMAT_NAME
    }

    fn store(&self) -> &Store {
        &self.store
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        let tips = self.tips().await?;
        let shown = (tips.source.manifest, tips.target.as_ref().map(|tip| tip.manifest));
        let is_fresh = self.upkeep.lock().await.stale_at.is_none_or(|stale_at| self.options.clock.now() < stale_at);
        // A repair, the end of a branch, or a consolidation that changed nothing does not move our Ref.
        let is_settled = |field: &Field| {
            let is_consolidation = |chore: &Chore| chore.kind == ChoreKind::Consolidate;
            field.refused.is_none() && field.held.is_none() && !field.chores.iter().any(is_consolidation)
        };
        let is_final = |survey: &Survey| is_fresh && survey.fields.iter().all(is_settled);
        if let Some((_, survey)) =
            self.cache.lock().survey.clone().filter(|(seen, survey)| *seen == shown && is_final(survey))
        {
            return Ok(survey);
        }

        let (view, mirror) = self.view(&tips).await?;
        let rules = &self.options.rules;
        let (mut fields, lineage) = survey::describe(&self.store, &view, rules.lineage_cut_share);
        let mut branch_notes = Vec::new();
        let mirrored = view.manifest.mirrored(self.source.name()).filter(|_| self.target.is_none());
        if let Some((source, _)) = mirrored {
            for field in &mut fields {
                for fragment in field.groups.iter_mut().flat_map(|group| &mut group.fragments) {
                    fragment.is_held = true;
                }
                field.skipped = Some(format!("this Ref is the `publish_to` of `{source}`; compact that one"));
            }
        } else {
            let relatives = self.relatives(&view).await?;
            let holds = Holds::new(&relatives, &view, rules);
            holds.hold_fragments(&mut fields);
            self.upkeep.lock().await.propose(&self.store, &self.options, &view, &mut fields).await?;
            holds.hold_chores(&mut fields);
            branch_notes = holds.describe();
        }
        let is_behind = self.is_behind(&view, mirror.as_deref());
        let survey = Arc::new(Survey { lineage, is_behind, branch_notes, ..Survey::new(view.hash, fields, view) });
        self.cache.lock().survey = Some((shown, survey.clone()));
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &JobIo) -> Result<Edit> {
        execute::execute(task, io, &self.options, &self.upkeep).await
    }

    async fn check_outputs(&self, edit: &Edit, io: &JobIo) -> Result<RowCount> {
        let known = self.cache.lock().snapshot.clone();
        let snapshot = match known {
            Some(snapshot) => snapshot,
            None => Arc::new(self.view(&self.tips().await?).await?.0),
        };
        let mut rows = RowCount::default();
        for (target, revision) in &Patch::of(edit)?.revisions {
            match target.position_in(&snapshot) {
                Some(position) => rows += proof::check_outputs(io, &snapshot.fields[position], revision).await?,
                None => return Err(Error::new(ErrorKind::Expired, format!("the field `{}` is gone", edit.field))),
            }
        }
        Ok(rows)
    }

    async fn publish(&self, commit: Commit<'_>) -> Result<Published> {
        // Holding a local Ref's lock while the metadata is rebuilt means that no writer can starve us.
        let lock = self.moving_ref().lock().await?;
        let in_doubt = self.in_doubt.lock().clone();
        if let Some(attempt) = in_doubt.filter(|attempt| attempt.edits == commit.edits) {
            // A garbage collector may have run since the first try.
            write_objects(&self.store, &attempt.objects).await?;
            return self.send(attempt, &lock).await;
        }
        let tips = self.tips().await?;
        if self.target.is_none() && commit.is_stale(tips.source.manifest) {
            return Err(self.moved());
        }
        let (view, mirror) = self.view(&tips).await?;
        let ground = Ground {
            store: &self.store,
            options: &self.options,
            view: &view,
            stored: mirror.as_ref().map_or(&view, |mirror| &mirror.snapshot),
            is_behind: self.is_behind(&view, mirror.as_deref()),
        };
        let Prepared { commit: prepared, published } =
            publish::prepare(&ground, &mut *self.relatives(&view).await?, commit.edits).await?;
        if !published.held.is_empty() {
            // Our Ref may not move, and yet the next survey has to show what is held.
            self.cache.lock().survey = None;
        }
        let Some((to, objects)) = prepared else { return Ok(published) };
        let from = if self.target.is_some() { tips.target } else { Some(tips.source) };
        let attempt = Attempt { swap: Move { from, to }, objects, edits: commit.edits.to_vec(), published };
        self.send(Arc::new(attempt), &lock).await
    }

    fn chores(&self) -> &'static [ChoreKind] {
        // A `publish_to` Ref differs from its source by merges alone.
        if self.target.is_some() {
            &[]
        } else {
            &[ChoreKind::Flush, ChoreKind::Purge, ChoreKind::Retrain, ChoreKind::Consolidate]
        }
    }

    async fn still_holding_deleted(&self) -> Result<Vec<String>> {
        purge::still_holding(&self.store, self.source.name(), &self.view(&self.tips().await?).await?.0).await
    }

    async fn verify(&self, io: &JobIo) -> Result<Verification> {
        verify::verify(io, self.source.read_required().await?.manifest).await
    }
}
