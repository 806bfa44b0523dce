//! A simulated daemon: the real pipeline over a faulty store.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use compactd_actors::{
    Board, DatasetId, DatasetSpec, DatasetStatus, Executor, Limits, Pipeline, PlanRules, PublishRules, Runtime, Sample,
    Sensor,
};
use compactd_policy::Strategy;
use compactd_storage::{DatasetRules, Entropy, Error, OpenOptions, Owner, Result};
use futures::FutureExt;

use crate::faulty_store::FaultyStore;
use crate::world::World;

struct NoSignals;

impl Sensor for NoSignals {
    fn sample(&self, _: &Path, _: &[PathBuf]) -> Sample {
        Sample::default()
    }
}

pub fn runtime(world: &World) -> Runtime {
    let entropy = Entropy::seeded(world.chance.draw());
    Runtime {
        executor: Executor::Inline,
        owner: Owner::named(format!("daemon-{}", entropy.draw())),
        clock: world.clock(),
        entropy,
        board: Board::default(),
        sensor: Arc::new(NoSignals),
    }
}

pub fn limits() -> Limits {
    Limits {
        interval: Duration::from_millis(400),
        max_shard_concurrency: 2,
        stall_timeout: Duration::from_secs(8),
        ..Limits::default()
    }
}

pub fn spec(world: &Arc<World>, runtime: &Runtime, connection: &FaultyStore, plan: PlanRules) -> DatasetSpec {
    let Runtime { clock, entropy, .. } = runtime.clone();
    let rules = DatasetRules {
        health_interval: None,
        time_column: Some("key".to_owned()),
        tombstone_margin: world.pick(&[None, Some(0)]),
        purge_deleted_share: world.pick(&[None, Some(0.0)]),
        ..DatasetRules::default()
    };
    let options = OpenOptions { ref_name: "main".to_owned(), rules, clock, entropy };
    let (format, store) = (world.subject.format(), connection.store());
    let open = move || {
        let (store, options) = (store.clone(), options.clone());
        async move { format.open(&store, &options).await?.ok_or_else(|| Error::usage("there is no dataset")) }.boxed()
    };
    DatasetSpec {
        id: DatasetId { dataset: "simulation".to_owned(), ref_name: "main".to_owned() },
        open: Arc::new(open),
        directory: None,
        moving_ref: "main".to_owned(),
        plan,
        publish: PublishRules { min_interval: Duration::ZERO, ..PublishRules::default() },
    }
}

pub struct Daemon {
    pub connection: FaultyStore,
    board: Board,
    _pipeline: Pipeline,
}

impl Daemon {
    /// With settings drawn by chance.
    pub async fn start(world: &Arc<World>) -> Result<Daemon> {
        let (runtime, connection) = (runtime(world), FaultyStore::new(world, true));
        let mut plan = PlanRules::new(world.pick(&Strategy::ALL));
        plan.policy.segments_per_merge = world.pick(&[2, 3, 4]);
        plan.policy.level0_trigger = 2;
        plan.policy.window = Duration::from_nanos(40);
        plan.policy.output_size = world.pick(&[100, 1 << 20]);
        plan.policy.max_merge_inputs = world.pick(&[None, Some(3)]);
        plan.policy.settle_after = Some(Duration::from_secs(5));
        plan.max_cycle_bytes = world.pick(&[1000, u64::MAX]);
        let mut spec = spec(world, &runtime, &connection, plan);
        spec.publish.min_interval = Duration::from_millis(world.pick(&[0, 0, 1500]));
        spec.publish.lease = world.pick(&[None, Some(Duration::from_secs(3))]);
        spec.publish.after_quiet = world.pick(&[None, None, None, Some(Duration::from_millis(300))]);
        let limits = Limits { max_shard_concurrency: world.pick(&[1, 2, 3]), ..limits() };
        Ok(Daemon {
            connection,
            board: runtime.board.clone(),
            _pipeline: Pipeline::start(runtime, limits, vec![spec]).await?,
        })
    }

    pub fn status(&self) -> DatasetStatus {
        self.board.datasets().first().map(|board| board.status()).unwrap_or_default()
    }
}
