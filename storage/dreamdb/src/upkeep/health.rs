//! Index health from a bounded sample: drift, recall@10, and what to do about them.

use std::collections::BTreeSet;

use ciborium::Value;
use compactd_storage::{AdviceMetric, Entropy, Field, Key, Reading, Result, TaskIo, document};
use serde::{Deserialize, Serialize};

use super::sampling::{self, Sample};
use crate::codec::cbor::{self, Cbor};
use crate::codec::graph::GraphTrack;
use crate::codec::hash::Hash;
use crate::codec::manifest::{HEALTH_KEY, Manifest, Node};
use crate::codec::spatial::{Cell, SpatialTrack};
use crate::codec::vector::{Partitioner, quick_dot, unit};
use crate::settings::Options;
use crate::version::snapshot::{Content, FieldState, Snapshot};

pub const NONE: &str = "none";
pub const REBUILD_GRAPH: &str = "rebuild-graph";
const SCHEDULE_RETRAIN: &str = "schedule-retrain";
const RETRAIN_NOW: &str = "retrain-now";
pub const ACTION_METRIC: AdviceMetric = AdviceMetric {
    name: "index_action",
    help: "1 for the action that the field's index needs.",
    choices: &[NONE, SCHEDULE_RETRAIN, RETRAIN_NOW, REBUILD_GRAPH],
};

const SAMPLE_RECORDS: usize = 8192;
const SAMPLE_BYTES: usize = 32 << 20;
/// A graph is read whole, and a larger one would hold up the survey.
const GRAPH_BYTES: u64 = 128 << 20;
/// With fewer, the mean's own noise would pass for drift.
const BASELINE_RECORDS: usize = 1000;
const QUERIES: usize = 100;
const TOP: usize = 10;

/// How an index did when it was new: a mean distance to centroids, or a graph's mean search path.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Baseline {
    pub measure: f64,
    pub recorded_at_ns: u64,
    pub records: u64,
}

impl Baseline {
    pub fn key(index: Hash) -> Result<Key> {
        Key::new(format!("compactd/health/{index}.json"))
    }
}

#[derive(Clone, Default)]
pub struct Health {
    /// The spatial index that was assessed.
    pub index: Option<Hash>,
    pub drift: Option<f64>,
    pub recall: Option<f64>,
    pub baseline: Baseline,
    pub records: u64,
}

impl Health {
    pub fn describe(&self, field: &mut Field) {
        field.readings.extend(self.drift.map(|drift| {
            Reading::new("index_drift_ratio", "How much worse the index fits its data than it did.", drift)
        }));
        field.readings.extend(
            self.recall
                .map(|recall| Reading::new("index_recall_ratio", "Estimated recall@10 of a default query.", recall)),
        );
        // A graph's advice follows from its backlog.
        if field.advice.is_none() && self.drift.or(self.recall).is_some() {
            field.advice = Some(match (self.drift.unwrap_or(0.0), self.recall.unwrap_or(1.0)) {
                (drift, recall) if drift > 0.15 || recall < 0.85 => RETRAIN_NOW,
                (drift, _) if drift > 0.05 => SCHEDULE_RETRAIN,
                _ => NONE,
            });
        }
    }

    /// Floats go in as bytes, since the SDK cannot open a Manifest that holds a CBOR float.
    pub fn to_value(&self, action: &str) -> Value {
        let float = |number: f64| Value::Bytes((number as f32).to_le_bytes().to_vec());
        let mut health = cbor::map([
            ("last_trained_at", self.baseline.recorded_at_ns.into()),
            ("last_trained_doc_count", self.baseline.records.into()),
            ("current_doc_count", self.records.into()),
            ("recommended_action", action.into()),
        ]);
        self.recall.into_iter().for_each(|recall| health.set("estimated_recall_at_10", float(recall)));
        self.drift.into_iter().for_each(|drift| health.set("drift_metric", float(drift)));
        health
    }

    /// Each record moves the Ref, so figures that merely waver are not worth one.
    pub fn differs_from_recorded(&self, manifest: &Manifest, node: &Node, action: Option<&str>) -> bool {
        let recorded = manifest.registered(node, HEALTH_KEY);
        let recorded = recorded.map(|health| {
            (health.get("recommended_action", Cbor::text).ok(), health.get("current_doc_count", Cbor::uint).ok())
        });
        action.is_some() && self.records > 0 && recorded != Some((action, Some(self.records)))
    }
}

pub async fn assess(io: &TaskIo, options: &Options, snapshot: &Snapshot, field: &FieldState) -> Result<Health> {
    let index = snapshot.manifest.spatial_index(&field.node);
    match (&field.content, index) {
        (Content::Spatial(track), Some(index)) if track.entries().next().is_some() => {
            assess_cells(io, options, track, index).await
        }
        (Content::Graph(track), _) if track.bytes() <= GRAPH_BYTES.min(io.memory() as u64) => {
            assess_graph(io, options, track).await
        }
        _ => Ok(Health { index, ..Health::default() }),
    }
}

/// The recorded baseline; failing that `measure`, which the daemon then records.
async fn baseline(
    io: &TaskIo,
    options: &Options,
    index: Hash,
    records: u64,
    measure: impl Future<Output = Result<f64>>,
) -> Result<Baseline> {
    let key = Baseline::key(index)?;
    if let Some(recorded) = document::read(io.store(), &key).await? {
        return Ok(recorded);
    }
    let baseline = Baseline { measure: measure.await?, recorded_at_ns: options.clock.now_nanos(), records };
    if options.settings.records_baselines && records >= BASELINE_RECORDS as u64 {
        document::write(io.store(), &key, &baseline).await?;
    }
    Ok(baseline)
}

pub fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

fn growth(now: f64, baseline: &Baseline) -> f64 {
    (now / baseline.measure.max(1e-6) - 1.0).max(0.0)
}

async fn assess_cells(io: &TaskIo, options: &Options, track: &SpatialTrack, index: Hash) -> Result<Health> {
    let partitioner = Partitioner::load(io, index, track.layout.dim(), io.memory()).await?;
    let records = sampling::record_count(track);
    let mut health = Health { index: Some(index), records, ..Health::default() };
    if matches!(partitioner, Partitioner::L2 { .. }) {
        return Ok(health);
    }
    let wanted = (SAMPLE_BYTES / track.layout.vector_len).clamp(16, SAMPLE_RECORDS);
    let sample = Sample::spread(track, wanted);
    let mut queries = draw_queries(io, &sample, records).await?;
    let mut distances = Vec::new();
    sample
        .for_each(io, |record| {
            let vector = unit(&record.vector);
            for query in &mut queries {
                query.offer(record.anchor, &vector, record.cell);
            }
            distances.extend(partitioner.distance_to_centroid(&vector, record.cell).map(|far| (record.anchor, far)));
        })
        .await?;
    health.recall = (!queries.is_empty()).then(|| mean(queries.iter().map(|query| query.share_found(&partitioner))));
    if let Partitioner::Lsh(_) = partitioner {
        let populated = track.cells().count() as f64;
        health.drift =
            Some((1.0 - populated / cells_of_uniform_data(&partitioner, track.layout.dim(), records, wanted)).max(0.0));
    } else if !distances.is_empty() {
        let now = mean(distances.iter().map(|&(_, distance)| distance));
        // Until a baseline is recorded, the oldest records stand in for what the index was trained on.
        let of_oldest = async {
            let oldest = Sample::oldest(track, BASELINE_RECORDS);
            if records > wanted as u64 && oldest.num_records() > 0 {
                distances = distances_to_centroids(io, oldest, &partitioner).await?;
            }
            distances.sort_by_key(|&(anchor, _)| anchor);
            Ok(mean(distances.iter().take(BASELINE_RECORDS).map(|&(_, distance)| distance)))
        };
        health.baseline = baseline(io, options, index, records, of_oldest).await?;
        health.drift = Some(growth(now, &health.baseline));
    }
    Ok(health)
}

/// Hyperplanes cut a sphere into unequal cells, so up to `most_drawn` records the answer is found by trial.
fn cells_of_uniform_data(partitioner: &Partitioner, dim: usize, records: u64, most_drawn: usize) -> f64 {
    let chance = Entropy::seeded(1);
    let normal =
        || ((-2.0 * (1.0 - chance.fraction()).ln()).sqrt() * (std::f64::consts::TAU * chance.fraction()).cos()) as f32;
    if records <= most_drawn as u64 {
        return (0..records)
            .map(|_| partitioner.cell(&(0..dim).map(|_| normal()).collect::<Vec<_>>()))
            .collect::<BTreeSet<_>>()
            .len()
            .max(1) as f64;
    }
    let cells = 2f64.powi(partitioner.bits() as i32);
    -cells * (-(records as f64) / cells).exp_m1()
}

/// Each with the anchor of its record.
async fn distances_to_centroids(io: &TaskIo, sample: Sample<'_>, partitioner: &Partitioner) -> Result<Vec<(u64, f64)>> {
    let mut distances = Vec::new();
    sample
        .for_each(io, |record| {
            let distance = partitioner.distance_to_centroid(&unit(&record.vector), record.cell);
            distances.extend(distance.map(|distance| (record.anchor, distance)));
        })
        .await?;
    Ok(distances)
}

/// A record of the sample, and its nearest neighbours among those that have streamed by.
struct Query {
    anchor: u64,
    vector: Vec<f32>,
    /// The similarity and the cell of each, nearest first.
    nearest: Vec<(f32, Cell)>,
    top: usize,
}

/// None if the sample is too small to tell a recall.
async fn draw_queries(io: &TaskIo, sample: &Sample<'_>, records: u64) -> Result<Vec<Query>> {
    let mut queries = Vec::new();
    if sample.num_records() > TOP {
        // In a sample, the top ten of the whole field are correspondingly fewer.
        let top = (TOP as u64 * sample.num_records() as u64).div_ceil(records.max(1)) as usize;
        let query = |anchor, vector| Query { anchor, vector, nearest: Vec::new(), top };
        sample.thinned(QUERIES).for_each(io, |record| queries.push(query(record.anchor, unit(&record.vector)))).await?;
    }
    Ok(queries)
}

impl Query {
    fn offer(&mut self, anchor: u64, vector: &[f32], cell: Cell) {
        if anchor != self.anchor {
            let similarity = quick_dot(&self.vector, vector);
            self.nearest.insert(self.nearest.partition_point(|(kept, _)| *kept >= similarity), (similarity, cell));
            self.nearest.truncate(self.top);
        }
    }

    /// The share of its true neighbours that lie in probed cells.
    fn share_found(&self, partitioner: &Partitioner) -> f64 {
        let is_probed = partitioner.probe(&self.vector);
        mean(self.nearest.iter().map(|&(_, cell)| f64::from(is_probed(cell))))
    }
}

async fn assess_graph(io: &TaskIo, options: &Options, track: &GraphTrack) -> Result<Health> {
    let graph = track.read(io).await?.graph;
    let (all, width) = (graph.live(), track.index.search_width.max(TOP));
    let queries = |ids: &[u32]| ids.iter().copied().step_by(ids.len().div_ceil(QUERIES).max(1)).collect::<Vec<_>>();
    let path = |ids: &[u32]| mean(queries(ids).into_iter().map(|id| f64::from(graph.search(id, width)[0].hops)));
    let share_found = |id: u32| {
        let mut distances: Vec<f32> = all.iter().map(|&other| graph.distance(id, other)).collect();
        distances.sort_unstable_by(f32::total_cmp);
        let top = TOP.min(all.len());
        graph.search(id, width).iter().take(top).filter(|visit| visit.distance <= distances[top - 1]).count() as f64
            / top as f64
    };
    let records = all.len() as u64;
    let baseline =
        baseline(io, options, track.index.root, records, async { Ok(path(&all[..all.len().min(BASELINE_RECORDS)])) })
            .await?;
    Ok(Health {
        index: None,
        drift: Some(growth(path(&all), &baseline)),
        recall: Some(mean(queries(&all).into_iter().map(share_found))),
        baseline,
        records,
    })
}
