//! Work other than merging. A survey proposes it, and it then takes the same way as a merge: plan, worker, edit,
//! publish.

pub mod consolidate;
pub mod flush;
pub mod health;
pub mod purge;
pub mod retrain;
mod sampling;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use compactd_policy::{Fragment, Group};
use compactd_storage::{ErrorKind, Field, Reading, Result, Store, Upkeep, UpkeepKind};

use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::tombstones::{self, Tombstones};
use crate::settings::{CONSOLIDATE, FLUSH, Options, PURGE, RECORD_HEALTH, RETRAIN};
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// What proposing upkeep has read, kept between surveys.
#[derive(Default)]
pub struct UpkeepPlanner {
    /// With their head and timeline.
    tombstones: Option<(Option<Hash>, Hash, Arc<Tombstones>)>,
    census: purge::Census,
    /// Tells a dataset that was made anew from the one that was assessed.
    timeline: Option<Hash>,
    /// By field: when it was assessed, and at which Track.
    health: BTreeMap<String, (Duration, Hash, health::Health)>,
    /// When a survey of the same version would say something new.
    pub stale_at: Option<Duration>,
}

/// Upkeep that concerns a whole field. Its `source` tells a failed task from a later one.
fn field_upkeep(kind: UpkeepKind, source: Hash, bytes: u64, due_at: Option<Duration>) -> Upkeep {
    let fragments = vec![Fragment { identity: source.identity(), bytes, ..Fragment::default() }];
    Upkeep { kind, group: Group { key: kind.name.to_owned(), fragments, capacity: u64::MAX }, due_at }
}

/// Makes one task of all the flushes, due with the first of them. Once a row's scalars are cold the SDK refuses to
/// take the row again, so a row whose vector cannot be flushed could never be mended.
fn join_flushes(fields: &mut [Field]) {
    let mut flushes = Vec::new();
    for (position, field) in fields.iter_mut().enumerate() {
        flushes.extend(field.upkeep.extract_if(.., |upkeep| upkeep.kind == FLUSH).map(|upkeep| (position, upkeep)));
    }
    // A refusal is shown under this field, and it is vectors that get refused.
    flushes.sort_by_key(|(position, _)| fields[*position].kind != "embedding");
    let Some((position, mut joint)) = flushes.first().cloned() else { return };
    joint.due_at = flushes.iter().filter_map(|(_, upkeep)| upkeep.due_at).min();
    joint.group.fragments = flushes.into_iter().flat_map(|(_, upkeep)| upkeep.group.fragments).collect();
    fields[position].upkeep.push(joint);
}

impl UpkeepPlanner {
    /// Adds the upkeep and readings of each field.
    pub async fn propose(
        &mut self,
        store: &Store,
        options: &Options,
        snapshot: &Snapshot,
        fields: &mut [Field],
    ) -> Result<()> {
        self.stale_at = None;
        let timeline = snapshot.fields.first().map(|field| field.node.key.timeline);
        if std::mem::replace(&mut self.timeline, timeline) != timeline {
            self.health.clear();
        }
        for (field, described) in snapshot.fields.iter().zip(&mut *fields) {
            if described.refused.is_some() || matches!(field.content, Content::Opaque) {
                continue;
            }
            self.propose_flush(store, options, snapshot, field, described).await?;
            match self.propose_rewrites(store, options, snapshot, field, described).await {
                // Unless it is what the operator asked for, upkeep that cannot be planned must not stop merges.
                Err(error) if error.kind() == ErrorKind::Refused && options.settings.asked_upkeep.is_some() => {
                    described.refused = Some(error.to_string())
                }
                Err(error) if error.kind() == ErrorKind::Refused => {
                    tracing::warn!(field = described.name, %error, "cannot plan upkeep")
                }
                outcome => outcome?,
            }
            self.assess(store, options, snapshot, field, described).await;
            if options.settings.publish_to.is_some() {
                described.upkeep.clear();
            }
        }
        if !options.settings.flushes_fields_apart {
            join_flushes(fields);
        }
        self.census.forget_unused();
        Ok(())
    }

    async fn propose_flush(
        &self,
        store: &Store,
        options: &Options,
        snapshot: &Snapshot,
        field: &FieldState,
        described: &mut Field,
    ) -> Result<()> {
        if matches!(field.content, Content::Graph(_)) {
            return Ok(());
        }
        let mut shard = hot_shard::HotShard::default();
        if let Some(address) = hot_shard::address(&snapshot.manifest, &field.node) {
            shard = match hot_shard::HotShard::load(store, &address).await {
                // Flushing it fails in the same way, and that is what quarantines it.
                Err(error) if error.kind() == ErrorKind::Refused => shard,
                loaded => loaded?,
            };
            let due_at = options.settings.flush_hot_shards.then(|| shard.due_at());
            described.upkeep.push(field_upkeep(FLUSH, address.hash, shard.bytes(), due_at));
        }
        let age = Reading::new("hot_shard_age_seconds", "Age of the oldest hot item.", 0.0);
        described.readings.extend([
            Reading::new("hot_shard_items", "Items waiting in the field's hot shard.", shard.items.len() as f64),
            Reading::new("hot_shard_bytes", "Bytes of those items.", shard.bytes() as f64),
            Reading { grows_since: Some(shard.published_at).filter(|_| !shard.items.is_empty()), ..age },
        ]);
        Ok(())
    }

    async fn propose_rewrites(
        &mut self,
        store: &Store,
        options: &Options,
        snapshot: &Snapshot,
        field: &FieldState,
        described: &mut Field,
    ) -> Result<()> {
        let (settings, track) = (&options.settings, field.node.key.address);
        match &field.content {
            Content::Graph(graph) => {
                let backlog = consolidate::Backlog::load(store, &options.ref_name, snapshot, graph).await?;
                described.readings.push(Reading::new(
                    "graph_backlog_nodes",
                    "Nodes appended since the last consolidation.",
                    backlog.nodes as f64,
                ));
                described.advice = Some(if backlog.nodes >= graph.index.append_threshold.max(1) {
                    health::REBUILD_GRAPH
                } else {
                    health::NONE
                });
                let due_at = settings.consolidate_graphs.then_some(backlog.due_at);
                described
                    .upkeep
                    .extend(backlog.has_work.then(|| field_upkeep(CONSOLIDATE, track, graph.bytes(), due_at)));
                return Ok(());
            }
            Content::Spatial(_) if !described.groups.is_empty() => {
                let bytes = described.groups.bytes();
                described.upkeep.push(field_upkeep(RETRAIN, track, bytes, None));
            }
            _ => {}
        }
        let asked = (settings.asked_upkeep == Some(PURGE)).then_some(0.0);
        let Some(share) = asked.or(settings.purge_deleted_share) else { return Ok(()) };
        let deleted = self.tombstones(store, tombstones::head(&snapshot.manifest)?, field.node.key.timeline).await?;
        self.census.propose(store, &deleted, share, field, described).await
    }

    pub async fn tombstones(&mut self, store: &Store, head: Option<Hash>, timeline: Hash) -> Result<Arc<Tombstones>> {
        if let Some((.., known)) = self.tombstones.clone().filter(|known| (known.0, known.1) == (head, timeline)) {
            return Ok(known);
        }
        let loaded = Arc::new(Tombstones::load(store, head, timeline).await?);
        self.tombstones = Some((head, timeline, loaded.clone()));
        Ok(loaded)
    }

    async fn assess(
        &mut self,
        store: &Store,
        options: &Options,
        snapshot: &Snapshot,
        field: &FieldState,
        described: &mut Field,
    ) {
        let Some(interval) = options.settings.health_interval else { return };
        let (now, track) = (options.clock.now(), field.node.key.address);
        let index = snapshot.manifest.spatial_index(&field.node);
        let is_due = |(at, assessed, health): &(Duration, Hash, health::Health)| {
            health.index != index || (*assessed != track && *at + interval <= now)
        };
        if self.health.get(&described.name).is_none_or(is_due) {
            let health = health::assess(store, options, snapshot, field).await.unwrap_or_else(|error| {
                tracing::warn!(field = described.name, %error, "cannot assess the index");
                health::Health { index, ..Default::default() }
            });
            self.health.insert(described.name.clone(), (now, track, health));
        }
        let (at, assessed, health) = &self.health[&described.name];
        if *assessed != track {
            self.stale_at = Some(self.stale_at.unwrap_or(Duration::MAX).min(*at + interval));
        }
        health.describe(described);
        if options.settings.record_health
            && health.differs_from_recorded(&snapshot.manifest, &field.node, described.advice)
        {
            described.upkeep.push(field_upkeep(RECORD_HEALTH, track, 0, Some(Duration::ZERO)));
        }
    }

    pub fn health_of(&self, field: &str) -> health::Health {
        self.health.get(field).map(|(_, _, health)| health.clone()).unwrap_or_default()
    }
}
