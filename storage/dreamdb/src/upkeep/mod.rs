//! Work other than merging. A survey proposes it, and it then takes the same way as a merge: plan, worker, edit,
//! publish.

mod census;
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
use compactd_storage::{ErrorKind, Field, Meter, Reading, Result, Store, TaskIo, Upkeep, UpkeepKind};

use self::census::Census;
use crate::codec::hash::Hash;
use crate::codec::hot_shard;
use crate::codec::tombstones::{self, Tombstones};
use crate::settings::{CONSOLIDATE, FLUSH, Options, PURGE, RECORD_HEALTH, RETRAIN};
use crate::version::snapshot::{Content, FieldState, Snapshot};

/// What an index entry takes on its way through an edit: as itself, as a CBOR value and encoded, with its objects' names.
const ENTRY_MEMORY: u64 = 1024;

/// The most that a table which cannot be streamed may take: the deleted anchors, a model, or a graph that is assessed.
/// It does not follow a worker's share, which is small on a machine with many cores.
fn table_memory(options: &Options) -> usize {
    (options.memory_budget / 4) as usize
}

/// What proposing upkeep has read, kept between surveys.
pub struct UpkeepPlanner {
    /// All that a survey reads for the sake of upkeep goes through this.
    io: TaskIo,
    /// With their head and timeline.
    tombstones: Option<(Option<Hash>, Hash, Arc<Tombstones>)>,
    census: Census,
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
    pub fn new(store: &Store, options: &Options) -> UpkeepPlanner {
        let meter = Meter::within(&Arc::default(), &options.throttles, &Arc::default());
        let io = TaskIo::new(store, meter, table_memory(options));
        let census = Census::new(&io);
        UpkeepPlanner { io, tombstones: None, census, timeline: None, health: BTreeMap::new(), stale_at: None }
    }

    fn metered_store(&self) -> Store {
        self.io.store().metered(self.io.meter().clone())
    }

    /// Adds the upkeep and readings of each field.
    pub async fn propose(&mut self, options: &Options, snapshot: &Snapshot, fields: &mut [Field]) -> Result<()> {
        self.stale_at = None;
        let timeline = snapshot.fields.first().map(|field| field.node.key.timeline);
        if std::mem::replace(&mut self.timeline, timeline) != timeline {
            self.health.clear();
        }
        for (field, described) in snapshot.fields.iter().zip(&mut *fields) {
            if described.refused.is_some() || matches!(field.content, Content::Opaque) {
                continue;
            }
            self.propose_flush(options, snapshot, field, described).await?;
            match self.propose_rewrites(options, snapshot, field, described).await {
                // Unless it is what the operator asked for, upkeep that cannot be planned must not stop merges.
                Err(error) if error.kind() == ErrorKind::Refused && options.settings.asked_upkeep.is_some() => {
                    described.refused = Some(error.to_string())
                }
                Err(error) if error.kind() == ErrorKind::Refused => {
                    tracing::warn!(field = described.name, %error, "cannot plan upkeep")
                }
                outcome => outcome?,
            }
            self.assess(options, snapshot, field, described).await;
            if options.settings.publish_to.is_some() {
                described.upkeep.clear();
            }
        }
        if !options.settings.flushes_fields_apart {
            join_flushes(fields);
        }
        self.census.forget_unused().await
    }

    async fn propose_flush(
        &self,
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
            shard = match hot_shard::HotShard::load(&self.io, &address).await {
                // Flushing it fails in the same way, and that is what quarantines it.
                Err(error) if error.kind() == ErrorKind::Refused => shard,
                loaded => loaded?,
            };
            let due_at = options.settings.flush_hot_shards.then(|| shard.due_at());
            described.upkeep.push(field_upkeep(FLUSH, address.hash, shard.payload_bytes, due_at));
        }
        let age = Reading::new("hot_shard_age_seconds", "Age of the oldest hot item.", 0.0);
        described.readings.extend([
            Reading::new("hot_shard_items", "Items waiting in the field's hot shard.", shard.num_items as f64),
            Reading::new("hot_shard_bytes", "Bytes of those items.", shard.payload_bytes as f64),
            Reading { grows_since: Some(shard.published_at).filter(|_| shard.num_items > 0), ..age },
        ]);
        Ok(())
    }

    async fn propose_rewrites(
        &mut self,
        options: &Options,
        snapshot: &Snapshot,
        field: &FieldState,
        described: &mut Field,
    ) -> Result<()> {
        let (settings, track) = (&options.settings, field.node.key.address);
        match &field.content {
            Content::Graph(graph) => {
                let backlog =
                    consolidate::Backlog::load(&self.metered_store(), &options.ref_name, snapshot, graph).await?;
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
        let deleted = self.tombstones(tombstones::head(&snapshot.manifest)?, field.node.key.timeline).await?;
        purge::propose(&mut self.census, &deleted, share, field, described).await
    }

    pub async fn tombstones(&mut self, head: Option<Hash>, timeline: Hash) -> Result<Arc<Tombstones>> {
        if let Some((.., known)) = self.tombstones.clone().filter(|known| (known.0, known.1) == (head, timeline)) {
            return Ok(known);
        }
        // The old set makes room for the new one.
        self.tombstones = None;
        self.census.forget_counts();
        let loaded = Arc::new(Tombstones::load(&self.metered_store(), head, timeline, self.io.memory()).await?);
        self.tombstones = Some((head, timeline, loaded.clone()));
        Ok(loaded)
    }

    async fn assess(&mut self, options: &Options, snapshot: &Snapshot, field: &FieldState, described: &mut Field) {
        let Some(interval) = options.settings.health_interval else { return };
        let (now, track) = (options.clock.now(), field.node.key.address);
        let index = snapshot.manifest.spatial_index(&field.node);
        let is_due = |(at, assessed, health): &(Duration, Hash, health::Health)| {
            health.index != index || (*assessed != track && *at + interval <= now)
        };
        if self.health.get(&described.name).is_none_or(is_due) {
            let health = health::assess(&self.io, options, snapshot, field).await.unwrap_or_else(|error| {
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
