//! One Ref of a DreamDB store behind the dataset trait.

use std::sync::Arc;

use async_trait::async_trait;
use compactd_storage::{
    Commit, Dataset, Edit, Error, ErrorKind, Field, InDoubt, Key, Lineage, LineageCut, Published, Result, RowCount,
    Store, Survey, SwapLock, Task, TaskIo, UpkeepKind, Verification,
};
use parking_lot::Mutex;

use crate::branches::{Freshness, Holds, Kinship, Relatives};
use crate::codec::hash::Hash;
use crate::codec::objects::NewObject;
use crate::edit::patch::Patch;
use crate::letting_go::LettingGo;
use crate::publish::commit::write_objects;
use crate::publish::{self, Errand, Ground, Prepared, proof};
use crate::settings::{CONSOLIDATE, ON_REQUEST, Options, PURGE, SCHEMA};
use crate::source_lineage::SourceLineage;
use crate::upkeep::{UpkeepPlanner, purge};
use crate::version::mirror::Mirror;
use crate::version::refs::{self, Ref, Tip};
use crate::version::snapshot::OnDenial;
use crate::version::snapshot::Snapshot;
use crate::version::swap::Move;
use crate::{lineage, merge, survey, verify};

pub struct DreamDataset {
    store: Store,
    options: Options,
    source: Ref,
    /// The `publish_to` Ref, which then moves in place of the source.
    target: Option<Ref>,
    cache: Mutex<Cache>,
    kinship: Kinship,
    upkeep: tokio::sync::Mutex<UpkeepPlanner>,
    in_doubt: InDoubt<Attempt>,
    source_lineage: SourceLineage,
    letting_go: LettingGo,
}

#[derive(Default)]
struct Cache {
    snapshot: Option<Arc<Snapshot>>,
    mirror: Option<Arc<Mirror>>,
    survey: Option<Surveyed>,
}

#[derive(Clone)]
struct Surveyed {
    shown: Shown,
    /// The mark of the branches that it has minded.
    branches: Option<u64>,
    survey: Arc<Survey>,
}

/// The Manifests of the source and the target that a survey shows, and whether it was time to let go of the past.
type Shown = (Hash, Option<Hash>, bool);

/// Where the Refs pointed at one time.
struct Tips {
    source: Tip,
    target: Option<Tip>,
}

struct Attempt {
    swap: Move,
    objects: Vec<NewObject>,
    published: Published,
    lets_go: bool,
}

impl DreamDataset {
    pub async fn open(store: &Store, options: &Options) -> Result<Option<DreamDataset>> {
        let source = Ref::new(store, &options.ref_name)?;
        if source.read().await?.is_none() {
            return Ok(None);
        }
        let target = options.settings.publish_to.as_ref().map(|name| Ref::new(store, name)).transpose()?;
        if target.as_ref().is_some_and(|target| target.name() == source.name() || refs::is_frozen(target.name())) {
            return Err(Error::usage("`publish_to` must name another Ref, and no snapshot or tag"));
        }
        let kinship = Kinship::new(store, options);
        Ok(Some(DreamDataset {
            store: store.clone(),
            options: options.clone(),
            source_lineage: SourceLineage::new(store, options, &source, kinship.clone())?,
            source,
            target,
            cache: Mutex::default(),
            kinship,
            upkeep: UpkeepPlanner::new(store, options).into(),
            in_doubt: InDoubt::default(),
            letting_go: LettingGo::default(),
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
        let on_denial = if self.options.settings.is_daemon { OnDenial::RefuseField } else { OnDenial::Fail };
        let mut view = Snapshot::load_with(&self.store, tips.source.manifest, previous.as_deref(), on_denial).await?;
        let mut cache = self.cache.lock();
        (cache.snapshot, cache.mirror) = (Some(Arc::new(view.clone())), mirror.clone());
        drop(cache);
        mirror.iter().try_for_each(|mirror| mirror.carry_over(&self.store, &mut view))?;
        Ok((view, mirror))
    }

    fn needs_publish(&self, view: &Snapshot, mirror: Option<&Mirror>) -> bool {
        self.target.is_some() && mirror.is_none_or(|mirror| mirror.source != view.hash)
    }

    fn moved(&self) -> Error {
        Error::conflict(format!(
            "the Ref `{}` moved during the compaction, so nothing was published",
            self.moving_ref().name()
        ))
    }

    /// No branch minds a `publish_to` Ref moving.
    async fn relatives(&self, view: &Snapshot, freshness: Freshness) -> Result<Relatives> {
        if self.target.is_some() { Ok(Relatives::default()) } else { self.kinship.relatives(view, freshness).await }
    }

    /// Completes the description of `fields` with what is wanted and what is held. Returns the lineage, and the notes
    /// on branches.
    async fn propose_work(
        &self,
        view: &Snapshot,
        relatives: &Relatives,
        fields: &mut [Field],
    ) -> Result<(Option<Lineage>, Vec<String>)> {
        let settings = &self.options.settings;
        let holds = Holds::new(relatives, view, settings);
        let lineage = if self.target.is_some() {
            self.source_lineage.assess(view, fields).await?
        } else {
            holds.hold_fragments(fields);
            let mut lineage = lineage::assess(view, fields, settings, Some(&holds));
            if let Some(lineage) = &mut lineage {
                self.letting_go.ask_for_publish(&self.options, view, relatives, lineage);
            }
            lineage
        };
        self.upkeep.lock().await.propose(&self.options, view, fields).await?;
        holds.hold_upkeep(fields);
        Ok((lineage, holds.describe()))
    }

    /// The last survey, if a new one would find the same.
    async fn standing_survey(&self, shown: Shown) -> Result<Option<Arc<Survey>>> {
        let (surveyed, snapshot) = {
            let cache = self.cache.lock();
            (cache.survey.clone().filter(|surveyed| surveyed.shown == shown), cache.snapshot.clone())
        };
        let Some((Surveyed { survey, branches, .. }, snapshot)) = surveyed.zip(snapshot) else { return Ok(None) };
        let is_stale = self.upkeep.lock().await.stale_at.is_some_and(|stale_at| self.options.clock.now() >= stale_at);
        // A repair, the end of a branch, or a consolidation that changed nothing does not move our Ref.
        let is_unsettled =
            |field: &Field| field.refused.is_some() || field.upkeep.iter().any(|upkeep| upkeep.kind == CONSOLIDATE);
        if is_stale || survey.fields.iter().any(is_unsettled) {
            return Ok(None);
        }
        let settings = &self.options.settings;
        let awaits_branches = survey.fields.iter().any(|field| field.held.is_some())
            || survey.lineage.is_some_and(|lineage| lineage.held_by_branches > 0)
            || (settings.trim_history && !survey.branch_notes.is_empty());
        let stands = match branches {
            _ if !awaits_branches => true,
            Some(mark) => mark == self.kinship.mark(&snapshot, Freshness::of_survey(settings)).await?,
            None => false,
        };
        Ok(stands.then_some(survey))
    }

    async fn send(&self, attempt: Arc<Attempt>, lock: &SwapLock) -> Result<Published> {
        let has_landed = attempt.swap.send(&self.store, self.moving_ref(), lock).await?;
        self.in_doubt.settle();
        if has_landed && attempt.lets_go {
            self.letting_go.done(&self.options);
        }
        if has_landed { Ok(attempt.published.clone()) } else { Err(self.moved()) }
    }
}

#[async_trait]
impl Dataset for DreamDataset {
    fn format(&self) -> &'static str {
        SCHEMA.format
    }

    fn store(&self) -> &Store {
        &self.store
    }

    async fn survey(&self) -> Result<Arc<Survey>> {
        let tips = self.tips().await?;
        let shown =
            (tips.source.manifest, tips.target.as_ref().map(|tip| tip.manifest), self.letting_go.is_due(&self.options));
        if let Some(survey) = self.standing_survey(shown).await? {
            return Ok(survey);
        }

        let (view, mirror) = self.view(&tips).await?;
        let mut fields = survey::describe(&self.store, &view);
        let mut branches = None;
        let (lineage, branch_notes) = match view.manifest.mirrored(self.source.name()) {
            Some((source, _)) if self.target.is_none() => {
                survey::leave_to_source(&mut fields, source);
                (lineage::assess(&view, &mut fields, &self.options.settings, None), Vec::new())
            }
            _ => {
                let relatives = self.relatives(&view, Freshness::of_survey(&self.options.settings)).await?;
                branches = relatives.mark;
                self.propose_work(&view, &relatives, &mut fields).await?
            }
        };
        let needs_publish = self.needs_publish(&view, mirror.as_deref());
        let survey = Arc::new(Survey { lineage, needs_publish, branch_notes, ..Survey::new(view.hash, fields, view) });
        self.cache.lock().survey = Some(Surveyed { shown, branches, survey: survey.clone() });
        Ok(survey)
    }

    async fn execute(&self, task: &Task, io: &TaskIo) -> Result<Edit> {
        merge::execute(task, io, &self.options, &self.upkeep).await
    }

    async fn check_outputs(&self, edit: &Edit, io: &TaskIo) -> Result<RowCount> {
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
        if let Some(attempt) = self.in_doubt.attempt_for(commit.edits) {
            // A garbage collector may have run since the first try.
            write_objects(&self.store, &attempt.objects).await?;
            return self.send(attempt, &lock).await;
        }
        let tips = self.tips().await?;
        if self.target.is_none() && commit.is_stale(tips.source.manifest) {
            return Err(self.moved());
        }
        let (view, mirror) = self.view(&tips).await?;
        let errand = match &self.target {
            Some(target) => {
                Errand::Mirror { name: target.name(), is_behind: self.needs_publish(&view, mirror.as_deref()) }
            }
            None if commit.may_cut_lineage && view.manifest.mirrored(self.source.name()).is_none() => {
                match self.letting_go.is_due(&self.options) {
                    true => Errand::LetGo,
                    false => Errand::CutLineage(self.options.settings.lineage_cut_share),
                }
            }
            None => Errand::None,
        };
        let stored = mirror.as_ref().map_or(&view, |mirror| &mirror.snapshot);
        let ground = Ground { store: &self.store, options: &self.options, view: &view, stored, errand };
        let mut relatives = self.relatives(&view, Freshness::exact()).await?;
        let Prepared { commit: prepared, published } = publish::prepare(&ground, &mut relatives, commit.edits).await?;
        if prepared.is_none() || !published.held.is_empty() {
            // Our Ref may not move, and yet the next survey has to show what is held.
            self.cache.lock().survey = None;
        }
        let lets_go = errand == Errand::LetGo;
        let Some((to, objects)) = prepared else {
            if lets_go {
                self.letting_go.done(&self.options);
            }
            return Ok(published);
        };
        let from = if self.target.is_some() { tips.target } else { Some(tips.source) };
        let attempt = Attempt { swap: Move { from, to }, objects, published, lets_go };
        self.send(self.in_doubt.begin(commit.edits, attempt), &lock).await
    }

    fn input_named(&self, task: &Task, object: &str) -> Option<u64> {
        merge::input_named(task, object)
    }

    async fn lineage(&self) -> Result<Option<Lineage>> {
        self.source_lineage.current().await
    }

    fn lineage_pointer(&self) -> Option<Key> {
        self.options.settings.may_cut_source().then(|| self.source.key().clone())
    }

    async fn cut_lineage(&self) -> Result<LineageCut> {
        let known = self.cache.lock().snapshot.clone();
        self.source_lineage.cut(known.as_deref()).await
    }

    fn upkeep_kinds(&self) -> &'static [UpkeepKind] {
        // A `publish_to` Ref differs from its source by merges alone.
        if self.target.is_some() { &[] } else { ON_REQUEST }
    }

    async fn left_behind_by(&self, kind: UpkeepKind) -> Result<Option<Vec<String>>> {
        if kind != PURGE {
            return Ok(None);
        }
        let (view, _) = self.view(&self.tips().await?).await?;
        purge::still_holding(&self.store, self.source.name(), &view).await.map(Some)
    }

    async fn verify(&self, io: &TaskIo) -> Result<Verification> {
        verify::verify(io, self.source.read_required().await?.manifest).await
    }
}
