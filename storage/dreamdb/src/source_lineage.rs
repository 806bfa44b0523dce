//! Watches the lineage of the Ref that writers use, and cuts it at short notice.
//!
//! It waits for no survey or publish, so that a slow one cannot make a cut late.

use compactd_storage::{Error, Field, Lineage, LineageCut, Result, Store};
use parking_lot::Mutex;

use crate::branches::{Freshness, Holds, Kinship};
use crate::codec::hash::Hash;
use crate::codec::manifest::{LINEAGE_LIMIT, Manifest};
use crate::lineage;
use crate::publish::{self, Errand, Ground};
use crate::settings::Options;
use crate::version::refs::Ref;
use crate::version::snapshot::{OnDenial, Snapshot};
use crate::version::swap::Move;

pub struct SourceLineage {
    store: Store,
    options: Options,
    source: Ref,
    /// The same store and Ref, for the frequent looks.
    watched: Store,
    watched_source: Ref,
    kinship: Kinship,
    /// The latest Manifest that was measured, and its bytes of lineage.
    measured: Mutex<Option<(Hash, Option<u64>)>>,
}

impl SourceLineage {
    pub fn new(store: &Store, options: &Options, source: &Ref, kinship: Kinship) -> Result<SourceLineage> {
        let watched = store.for_watching();
        Ok(SourceLineage {
            watched_source: Ref::new(&watched, source.name())?,
            watched,
            store: store.clone(),
            options: options.clone(),
            source: source.clone(),
            kinship,
            measured: Mutex::default(),
        })
    }

    /// `None` if there is no lineage, or none that may be cut.
    pub async fn current(&self) -> Result<Option<Lineage>> {
        if !self.options.settings.may_cut_source() {
            return Ok(None);
        }
        let used = self.measure(self.watched_source.read_required().await?.manifest).await?;
        Ok(used.map(|used| Lineage { used, limit: LINEAGE_LIMIT, ..Lineage::default() }))
    }

    async fn measure(&self, hash: Hash) -> Result<Option<u64>> {
        if let Some((measured, used)) = *self.measured.lock()
            && measured == hash
        {
            return Ok(used);
        }
        let used = Manifest::load(&self.watched, hash).await?.tracks.lineage_used();
        *self.measured.lock() = Some((hash, used));
        Ok(used)
    }

    /// As [`lineage::assess`], for a source that publishes do not move.
    pub async fn assess(&self, view: &Snapshot, fields: &mut [Field]) -> Result<Option<Lineage>> {
        let settings = &self.options.settings;
        if !settings.may_cut_source() {
            return Ok(lineage::assess(view, fields, settings, None));
        }
        let relatives = self.kinship.relatives(view, Freshness::of_survey(settings)).await?;
        Ok(lineage::assess(view, fields, settings, Some(&Holds::new(&relatives, view, settings))))
    }

    /// `known` is any snapshot of the source, to save reading its pages again.
    pub async fn cut(&self, known: Option<&Snapshot>) -> Result<LineageCut> {
        // On a disk this makes the writer wait, so it can neither fill the lineage nor come first.
        let lock = self.source.lock().await?;
        let tip = self.source.read_required().await?;
        let view = &Snapshot::load_with(&self.store, tip.manifest, known, OnDenial::RefuseField).await?;
        let mut commit = None;
        if self.options.settings.may_cut_source() && view.manifest.mirrored(self.source.name()).is_none() {
            let ground = Ground {
                store: &self.store,
                options: &self.options,
                view,
                stored: view,
                errand: Errand::CutLineage(0.0),
            };
            let mut relatives = self.kinship.relatives(view, Freshness::exact()).await?;
            commit = publish::prepare(&ground, &mut relatives, &[]).await?.commit;
        }
        let Some((to, _)) = commit else {
            return Ok(LineageCut { version: None, used: view.manifest.tracks.lineage_used().unwrap_or(0) });
        };
        let used = self.measure(to).await?.unwrap_or(0);
        if !(Move { from: Some(tip), to }).send(&self.store, &self.source, &lock).await? {
            return Err(Error::conflict(format!("the Ref `{}` moved while its lineage was cut", self.source.name())));
        }
        Ok(LineageCut { version: Some(to.to_string()), used })
    }
}
