//! A simulated daemon: the real pipeline over a faulty store, on a machine with a load and a clock of its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use compactd_actors::{
    CollectorSpec, DatasetEntry, DatasetId, DatasetSpec, DatasetStatus, Executor, Limits, Opener, Pipeline, PlanRules,
    PressureRules, PressureSample, PublishRules, Runtime, Sensor, StatusRegistry,
};
use compactd_policy::Strategy;
use compactd_storage::{Collection, Entropy, Error, OpenOptions, Owner, Purpose, RawSettings, Result, StoreOptions};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::faulty_store::FaultyStore;
use crate::planted::collected_format;
use crate::world::{RETENTION, Weather, World};

/// Shows the world's weather.
struct WeatherSensor(Arc<World>);

impl Sensor for WeatherSensor {
    fn sample(&self, _: &PressureRules, directories: Vec<PathBuf>) -> BoxFuture<'static, PressureSample> {
        let mut sample = PressureSample::default();
        match self.0.state().weather {
            Weather::Calm => {}
            Weather::IoStall => sample.io_stall_percent = Some(95.0),
            Weather::LowMemory => sample.machine_free_memory = Some(1),
            Weather::FullDisk => sample.free_disk = directories.into_iter().map(|root| (root, 1)).collect(),
            Weather::SensorHangs => return std::future::pending().boxed(),
        }
        std::future::ready(sample).boxed()
    }
}

/// What one process takes from its machine.
pub fn runtime(world: &Arc<World>) -> Runtime {
    let entropy = Entropy::seeded(world.chance.draw());
    Runtime {
        executor: Executor::Inline,
        owner: Owner::named(format!("daemon-{}", entropy.draw())),
        clock: world.skewed_clock(),
        entropy,
        status: StatusRegistry::default(),
        throttles: Arc::default(),
        sensor: Arc::new(WeatherSensor(world.clone())),
    }
}

/// Times that are short enough for a run of a few virtual minutes.
pub fn limits() -> Limits {
    Limits {
        interval: Duration::from_millis(400),
        max_shard_concurrency: 2,
        stall_timeout: Duration::from_secs(8),
        pressure: PressureRules { max_deferral: Duration::from_secs(4), ..PressureRules::default() },
        ..Limits::default()
    }
}

/// With the format's settings drawn by chance.
fn opener(world: &Arc<World>, runtime: &Runtime, connection: &FaultyStore) -> Opener {
    let settings = RawSettings::default()
        .with("health_interval", "off")
        .with("time_column", "key")
        .with("tombstone_margin", world.pick(&["off", "0"]))
        .with("trim_history", world.pick(&["true", "false"]))
        .with("purge_deleted_share", if world.purges { "0" } else { "off" });
    let Runtime { clock, entropy, throttles, .. } = runtime.clone();
    let ref_name = "main".to_owned();
    let retention = world.collects.then_some(RETENTION);
    let options = OpenOptions {
        ref_name,
        settings,
        purpose: Purpose::Daemon,
        has_siblings: false,
        retention,
        throttles,
        memory_budget: 64 << 20,
        clock,
        entropy,
    };
    let (format, store) = (world.subject.format(), connection.store());
    Arc::new(move || {
        let (store, options) = (store.clone(), options.clone());
        async move { format.open(&store, &options).await?.ok_or_else(|| Error::usage("there is no dataset")) }.boxed()
    })
}

fn collector(world: &World, runtime: &Runtime, connection: &FaultyStore) -> CollectorSpec {
    let (format, store, Runtime { clock, entropy, .. }) =
        (collected_format(world), connection.store(), runtime.clone());
    CollectorSpec {
        location: store.location().clone(),
        options: StoreOptions::default(),
        open: Arc::new(move || {
            std::future::ready(Ok(Collection::new(format, store.clone(), clock.clone(), entropy.clone()))).boxed()
        }),
        retention: Some(RETENTION),
    }
}

/// The world's one dataset, with publishes as soon as there is something to publish.
pub fn spec(world: &Arc<World>, runtime: &Runtime, connection: &FaultyStore, plan: PlanRules) -> DatasetSpec {
    DatasetSpec {
        id: DatasetId { dataset: "simulation".to_owned(), ref_name: "main".to_owned() },
        location: connection.store().location().clone(),
        open: opener(world, runtime, connection),
        directory: None,
        moving_ref: "main".to_owned(),
        plan,
        publish: PublishRules { min_interval: Duration::ZERO, ..PublishRules::default() },
        collector: world.collects.then(|| collector(world, runtime, connection)),
    }
}

/// Rules that are drawn by chance, and that all compact a quiet dataset fully.
pub fn draw_plan(world: &World) -> PlanRules {
    let mut plan = PlanRules::new(world.pick(&Strategy::ALL));
    plan.policy.segments_per_merge = world.pick(&[2, 3, 4]);
    plan.policy.level0_trigger = 2;
    plan.policy.window = Duration::from_nanos(40);
    plan.policy.output_size = world.pick(&[100, 1 << 20]);
    plan.policy.max_merge_inputs = world.pick(&[None, Some(3)]);
    plan.policy.settle_after = Some(Duration::from_secs(5));
    plan.max_cycle_bytes = world.pick(&[1000, u64::MAX]);
    plan
}

fn draw_publish(world: &World) -> PublishRules {
    PublishRules {
        min_interval: Duration::from_millis(world.pick(&[0, 0, 1500])),
        lease: world.pick(&[None, Some(Duration::from_secs(3))]),
        after_quiet: world.pick(&[None, None, None, Some(Duration::from_millis(300))]),
        ..PublishRules::default()
    }
}

fn draw_limits(world: &World) -> Limits {
    Limits { max_shard_concurrency: world.pick(&[1, 2, 3]), ..limits() }
}

/// One running `compactd run`. Dropping it is a crash.
pub struct Daemon {
    /// Its way to the store.
    pub connection: FaultyStore,
    runtime: Runtime,
    spec: DatasetSpec,
    /// Kept, so that its counts outlast a stop.
    entry: Arc<DatasetEntry>,
    pipeline: Pipeline,
}

impl Daemon {
    /// With settings drawn by chance.
    pub async fn start(world: &Arc<World>) -> Result<Daemon> {
        let (runtime, connection) = (runtime(world), FaultyStore::new(world, true));
        let mut spec = spec(world, &runtime, &connection, draw_plan(world));
        spec.publish = draw_publish(world);
        // Only a local store minds the disk.
        spec.directory = world.pick(&[None, Some("/store")]).map(PathBuf::from);
        let pipeline = Pipeline::start(runtime.clone(), draw_limits(world), vec![spec.clone()]).await?;
        let entry = runtime.status.datasets().pop().ok_or_else(|| Error::usage("the dataset is not registered"))?;
        Ok(Daemon { connection, runtime, spec, entry, pipeline })
    }

    /// Draws new settings, and sometimes such that the dataset has to be opened again.
    pub fn reload_by_chance(&mut self, world: &Arc<World>) {
        self.spec.plan = draw_plan(world);
        self.spec.publish = draw_publish(world);
        if world.pick(&[false, true]) {
            self.spec.open = opener(world, &self.runtime, &self.connection);
            world.state().tally.reopens += 1;
        }
        world.state().tally.reloads += 1;
        self.pipeline.reconfigure(draw_limits(world), vec![self.spec.clone()]);
    }

    /// Takes on the policy of `other`, as two daemons with one config file would have it.
    pub fn reload_like(&mut self, other: &Daemon) {
        self.spec.plan = other.spec.plan.clone();
        self.pipeline.reconfigure(limits(), vec![self.spec.clone()]);
    }

    /// Stops it cleanly. Returns its last status, or what it has left behind.
    pub async fn stop(self) -> std::result::Result<DatasetStatus, String> {
        let stopping = tokio::time::timeout(Duration::from_secs(25), self.pipeline.stop());
        stopping.await.map_err(|_| "a clean stop took longer than the unit allows")?;
        if !self.runtime.status.datasets().is_empty() {
            return Err("a dataset's metrics outlived it".to_owned());
        }
        Ok(self.entry.status())
    }

    /// What `/status.json` would show.
    pub fn status(&self) -> DatasetStatus {
        self.entry.status()
    }

    /// Whether the dataset's actor is still the one that the daemon started with.
    pub fn has_its_first_actor(&self) -> bool {
        self.runtime.status.datasets().first().is_some_and(|entry| Arc::ptr_eq(entry, &self.entry))
    }
}
